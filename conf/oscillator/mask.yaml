_target_: phnrx.Mask
offsets_hz: ???
levels_db: ???
base_carrier_hz: null
carrier_hz: null
