defaults:
  - rich
  - _self_

name: paper  # its terms are in terms/paper.yaml
prior: 0
