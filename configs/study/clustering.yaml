defaults:
  - degrees
  - _self_

name: clustering
