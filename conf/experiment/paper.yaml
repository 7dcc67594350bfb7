# @package _global_
# The paper's figure, down to a BER of about 1e-6.
snr_db: '17:26:0.5'
stop: {frame_errors: 100, frames: 1000000, fer: 4.0e-5}
