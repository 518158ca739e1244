defaults:
  - auto
  - _self_

name: adam
