noise:
  _target_: tsml.Heteroskedastic
  formula: null
