_target_: phnrx.AR1
rms_deg: 0.0
