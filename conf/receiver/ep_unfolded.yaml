# @package _global_
defaults:
  - /receivers@receiver: ep_unfolded
  - _self_

name: ep_unfolded
baseline: ep_turbo
receiver: {weights: null}
train: {steps: 150, frames: 32, learning_rate: 0.03, snr_above_db: [0, 2]}
validation: {frames: 4096}
