name: rich  # its terms are in terms/rich.yaml
path: null
params: null
trigger: exposure
background: auto
prior: 1
retweet_decay: auto
follow_decay: auto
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
intensities: null  # a module for a process, as in retweet: {_target_: my_package.Tiring}
width: null  # these three are for the neural model
depth: null
dropout: null
