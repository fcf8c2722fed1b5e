effect:
  _target_: tsml.RandomEffect
arma:
  _target_: tsml.ARMA
  p: 1
  q: 1
