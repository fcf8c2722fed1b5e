_target_: tsml.DecayingLag
latent: false
