_target_: phnrx.Channel.awgn
