"""Detectors, the turbo loop and the named receivers."""
