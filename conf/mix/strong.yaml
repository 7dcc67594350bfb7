# @package _global_
# The shipped ep_unfolded weights.
links:
  - {oscillator: {rms_deg: 9}, snr_above_db: [0, 2]}
  - {oscillator: {rms_deg: 15}, snr_above_db: [1, 6]}
  - {oscillator: {rms_deg: 18}, snr_above_db: [3, 20]}
benchmark: {frames: 8192}
