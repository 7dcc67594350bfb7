# Where the model-based receiver has an error floor, and so where training starts by default.
defaults:
  - ar1
  - _self_
rms_deg: 6.0
