study: null
task: fit
out: run
run: null
overwrite: false
resume: false
seed: 0
format: csv
partitions: null
report: false
intervals: auto
validation: auto
calibrate: auto
device: auto
precision: float64
deterministic: false
memory: null
init_method: env://
simulation:
  end: null
  max_events: null
  sparsity: null
  users: 400
  weights:
    eta:
    - 0
    - 1.5
    beta:
    - 0
    - 0.1
    mu:
    - 0
    - 0.0004
    alpha:
    - 0
    - 0.1
  newcomers: null
influence:
  by: null
effects:
  process: null
  terms: null
  sample: auto
evaluation:
  protocol: ranking
  split: 0.85
  baselines: true
  network: false
  max_test_events: 100000
  curve: 0
predict:
  users: null
  sources: null
  k: 10
  network: false
  horizon: null
forecast:
  horizon: null
  runs: 200
  level: 0.9
  max_events: null
  posts: []
  add_links: []
  cut_links: []
  scale: {}
backtest:
  horizon: null
  cuts: 10
  runs: 200
  level: 0.9
data:
  dataset: null
  folder: null
  events: trace
  follows: null
  retweets: null
  tweets: null
  edges: null
  users: null
  start: null
  end: null
  gaps: null
  format: auto
  columns:
    time: null
    kind: null
    user: null
    source: null
  kind: null
  kinds: {}
  two_mode: auto
  table: null
  query: null
  time_unit: null
  time_format: null
  time_zone: UTC
  encoding: null
  decimal: null
  strict: false
  arrivals: false
  most_active: null
  only_users: null
model:
  name: paper
  path: null
  params: null
  trigger: exposure
  background: auto
  prior: 0
  retweet_decay: 1
  follow_decay: 1
  kernel: null
  unfollow: false
  unfollow_decay: auto
  join: false
  join_decay: auto
  leave: false
  leave_decay: auto
  leave_threshold: 1.0
  features: null
  link: auto
  connections: null
  rhythm: null
  breaks: null
  time_zone: UTC
  terms: null
solver:
  name: auto
  tol: 1.0e-05
  max_steps: null
  checkpoint_every: 60
  learning_rate: 0.05
  batches: 1
  validation: null
