# @package _global_
# 5G NR at 30 GHz: 120 kHz spacing, 66 resource blocks, PT-RS, TDL-A and the UE of TR 38.803 example 2.
defaults:
  - override /code: nr
  - override /grid: nr
  - override /channel: tdl
  - override /oscillator: standard
  - override /receivers: [no_phase_noise, ignore_phase_noise, pilot_cpe, pilot_ici, decision_directed, vi_turbo, ep_turbo]

code: {k: 7584, n: 9108}  # rate 5/6, filling two symbols
channel: {model: A, delay_spread: 30.0e-9}
oscillator: {name: example2_ue, carrier_hz: 30.0e+9}
snr_db: "23:34:1"
stop: {frame_errors: 2048, frames: 2048, fer: 0.1}  # the same frames for all, so that small gaps show
target_fer: 0.1
by_iteration: []
