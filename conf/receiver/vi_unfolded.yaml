# @package _global_
defaults:
  - /receivers@receiver: vi_unfolded
  - _self_

name: vi_unfolded
baseline: vi_turbo
receiver: {weights: null}
