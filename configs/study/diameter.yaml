defaults:
  - degrees
  - _self_

name: diameter
