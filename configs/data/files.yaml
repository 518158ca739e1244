dataset: null
folder: null
events: null
edges: null
users: null
start: null
end: null
format: auto
columns: {time: null, kind: null, user: null, source: null}
time_unit: null
time_format: null
time_zone: UTC
encoding: null
decimal: null
strict: false
arrivals: false
most_active: null
only_users: null
