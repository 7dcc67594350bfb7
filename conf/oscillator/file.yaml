_target_: phnrx.Mask.from_file
path: ???
base_carrier_hz: null
carrier_hz: null
