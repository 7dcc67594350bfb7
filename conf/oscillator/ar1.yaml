_target_: phnrx.AR1
rms_deg: 3.0
bandwidth_hz: 100.0e+3
