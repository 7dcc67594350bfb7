# @package _global_
defaults:
  - /receivers@receiver: vi_damped
  - _self_

name: vi_damped
baseline: vi_turbo
receiver: {weights: null}
