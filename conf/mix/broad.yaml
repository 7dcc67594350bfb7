# @package _global_
# The shipped vi_unfolded weights. Steps take these changes to the link in turn.
links:
  - {}
  - {oscillator: {rms_deg: 0}, snr_above_db: [0, 1]}
  - {snr_above_db: [1, 3]}
  - {qam: 256, oscillator: {rms_deg: 3}}
  - {snr_above_db: [1, 3]}
  - {qam: 16, oscillator: {rms_deg: 9}, snr_above_db: [0, 4]}
  - {grid: {fft_size: 128}, snr_above_db: [1, 4]}
  - {qam: 256, oscillator: {rms_deg: 1.5}, snr_above_db: [10, 17]}
  - {snr_above_db: [1, 3]}
  - {oscillator: {rms_deg: 3}, snr_above_db: [0, 2]}
  - {oscillator: {rms_deg: 7}, snr_above_db: [2, 16]}
train: {steps: 660, learning_rate: 0.03}
validation: {every: 55, frames: 4096}
