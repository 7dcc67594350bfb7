# @package _global_
# The shipped EP weights.
links:
  - {oscillator: {rms_deg: 9}}
  - {}
  - {oscillator: {rms_deg: 14}, snr_above_db: [1, 12]}
