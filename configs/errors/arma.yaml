arma:
  _target_: tsml.ARMA
  p: 1
  q: 1
