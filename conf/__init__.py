"""Hydra configs, installed as `phnrx.conf`."""
