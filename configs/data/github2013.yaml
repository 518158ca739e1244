defaults:
  - files
  - _self_

dataset: github2013
