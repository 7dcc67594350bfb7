defaults:
  - paper
  - _self_
spacing: 8
