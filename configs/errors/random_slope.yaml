effect:
  _target_: tsml.RandomEffect
slope:
  _target_: tsml.RandomSlope
  columns: null
noise:
  _target_: tsml.IID
