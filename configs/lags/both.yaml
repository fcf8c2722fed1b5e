latent:
  _target_: tsml.LatentLag
  p: 1
observed:
  _target_: tsml.ObservedLag
  p: 1
