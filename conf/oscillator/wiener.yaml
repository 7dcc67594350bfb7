_target_: phnrx.Wiener
linewidth_hz: 500.0
