defaults:
  - files
  - _self_

dataset: enron
