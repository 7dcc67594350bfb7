_target_: phnrx.Grid.wifi_ht20
use_pilots: true
