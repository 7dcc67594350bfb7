# @package _global_
# The shipped vi_unfolded weights. Steps take these changes to the link in turn.
links:
  - {}
  - {oscillator: {rms_deg: 0}, snr_above_db: [0, 1]}
  - {qam: 256, oscillator: {rms_deg: 3}}
  - {}
  - {qam: 16, oscillator: {rms_deg: 9}}
  - {oscillator: {rms_deg: 3}, snr_above_db: [0, 2]}
  - {snr_above_db: [4, 16]}
  - {qam: 16, oscillator: {rms_deg: 2}, snr_above_db: [0, 1]}
  - {oscillator: {rms_deg: 8}}
  - {qam: 256, oscillator: {rms_deg: 5}, snr_above_db: [0, 16]}
  - {grid: {fft_size: 128}}
train: {steps: 660}
validation: {every: 55, frames: 2048}
