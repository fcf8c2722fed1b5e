_target_: tsml.Gibbs
draws: 512
burn_in: 20
