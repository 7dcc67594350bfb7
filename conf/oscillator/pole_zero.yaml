_target_: phnrx.PoleZero
psd0_db: ???
zeros_hz: []
poles_hz: ???
zero_orders: null
pole_orders: null
base_carrier_hz: null
carrier_hz: null
