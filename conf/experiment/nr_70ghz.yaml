# @package _global_
# 5G NR at 70 GHz: 960 kHz spacing, 66 resource blocks, PT-RS, TDL-A and TR 38.803 example 1.
defaults:
  - override /code: nr
  - override /grid: nr
  - override /channel: tdl
  - override /oscillator: standard
  - override /receivers: [no_phase_noise, ignore_phase_noise, pilot_cpe, pilot_ici, decision_directed, vi_turbo, ep_turbo]

code: {k: 6072, n: 9108}  # rate 2/3, filling two symbols
grid: {subcarrier_spacing: 960.0e+3}
channel: {model: A, delay_spread: 5.0e-9}
oscillator: {name: example1, carrier_hz: 70.0e+9}
snr_db: "19:30:1"
stop: {frame_errors: 2048, frames: 2048, fer: 0.1}  # the same frames for all, so that small gaps show
target_fer: 0.1
by_iteration: []
