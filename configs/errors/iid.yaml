noise:
  _target_: tsml.IID
