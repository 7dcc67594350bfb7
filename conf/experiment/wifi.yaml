# @package _global_
# IEEE 802.11n at 20 MHz, with its oscillator model at both ends.
defaults:
  - override /code: wifi
  - override /grid: wifi_ht20
  - override /channel: tdl
  - override /oscillator: standard
  - override /oscillator@tx_oscillator: standard
  - override /receivers: [no_phase_noise, ignore_phase_noise, pilot_cpe, pilot_ici, decision_directed, vi_turbo, ep_turbo]

code: {n: 1944, rate: 5/6}
channel: {delay_spread: 50.0e-9}
oscillator: {name: ieee80211n}
tx_oscillator: {name: ieee80211n}
snr_db: "22:32:1"
stop: {frame_errors: 4096, frames: 4096, fer: 0.1}  # the same frames for all, so that small gaps show
target_fer: 0.1
by_iteration: []
