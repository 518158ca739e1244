defaults:
  - rich
  - _self_

name: neural  # of the other keys, it takes path, features, unfollow, width, depth and dropout
