# What the commands that simulate frames add.
defaults:
  - common
  - channel: rayleigh
  - oscillator@tx_oscillator: null
  - oscillator@assumed_oscillator: null
  - _self_

seed: 0
channel_knowledge: perfect
noise_var_error_db: 0.0
