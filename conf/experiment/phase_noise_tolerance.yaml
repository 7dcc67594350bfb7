# @package _global_
# The SNR needed for FER 0.01 against the phase noise. All receivers share a grid with one pilot in eight.
defaults:
  - override /grid: comb
  - override /receivers:
      [no_phase_noise, ignore_phase_noise, vi_one_pass, vi_turbo, vi_damped, vi_unfolded, ep_turbo, ep_unfolded,
       pilot_cpe, pilot_ici, decision_directed]

scan: {key: oscillator.rms_deg, values: [0, 3, 6, 9, 12, 15, 18]}
snr_db: [20.5, 21, 21.5, 22, 22.5, 23, 24, 25, 26, 28, 30]
stop: {frame_errors: 100, frames: 10240, fer: 0.01}
by_iteration: []
