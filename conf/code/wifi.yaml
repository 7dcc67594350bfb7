_target_: phnrx.LDPCCode.wifi
n: 1944
rate: 3/4
