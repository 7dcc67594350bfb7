_target_: phnrx.LDPCCode.from_file
path: ???
