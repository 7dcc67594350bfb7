# @package _global_
# The shipped vi_damped weights. Without a temperature, the hardest links of `broad` give only noise.
links:
  - {}
  - {oscillator: {rms_deg: 0}, snr_above_db: [0, 1]}
  - {}
  - {qam: 256, oscillator: {rms_deg: 2.5}}
  - {qam: 16, oscillator: {rms_deg: 9}}
  - {}
  - {oscillator: {rms_deg: 3}, snr_above_db: [0, 2]}
train: {steps: 280, learning_rate: 0.02}
validation: {every: 35, frames: 2048}
