effect:
  _target_: tsml.RandomEffect
ar1:
  _target_: tsml.AR1
