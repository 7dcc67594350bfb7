_target_: phnrx.Grid.comb
fft_size: 64
cyclic_prefix: 16
sample_rate: 20.0e+6
used: null  # a number of subcarriers around DC, or a list; null is all
spacing: null  # of pilots; null is none
use_pilots: true
