_target_: phnrx.standard_oscillator
name: example2_ue  # set_a, set_b, example1, example2_ue, example2_bs, ieee80211ad or ieee80211n
carrier_hz: null
