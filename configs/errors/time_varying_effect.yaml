effect:
  _target_: tsml.TimeVaryingEffect
noise:
  _target_: tsml.IID
