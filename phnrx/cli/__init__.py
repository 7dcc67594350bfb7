"""The Hydra commands that evaluate and decode."""
