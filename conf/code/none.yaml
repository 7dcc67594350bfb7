_target_: phnrx.LDPCCode.uncoded
n: 2304
