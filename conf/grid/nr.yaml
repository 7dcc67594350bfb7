_target_: phnrx.Grid.nr
fft_size: 1024
resource_blocks: 66
subcarrier_spacing: 120.0e+3
ptrs_blocks: 2
ptrs_symbols: 1
use_pilots: true
