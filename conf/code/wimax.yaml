_target_: phnrx.LDPCCode.wimax
n: 2304
rate: 3/4A
