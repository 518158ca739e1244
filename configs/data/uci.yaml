defaults:
  - files
  - _self_

dataset: uci
