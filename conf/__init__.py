"""Hydra configs and the shipped weights, installed as `phnrx.conf`."""
