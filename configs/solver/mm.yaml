defaults:
  - auto
  - _self_

name: mm
