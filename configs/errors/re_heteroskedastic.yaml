effect:
  _target_: tsml.RandomEffect
noise:
  _target_: tsml.Heteroskedastic
  formula: null
