"""Training of unfolded receivers on Lightning, installed as `phnrx.train`."""
