ar1:
  _target_: tsml.AR1
