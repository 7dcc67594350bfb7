_target_: phnrx.LDPCCode.nr
k: 1728
n: 2304
bits_per_symbol: null  # a number turns on the bit interleaver of TS 38.212; use it with interleave=false
base_graph: null
