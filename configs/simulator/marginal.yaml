_target_: tsml.Marginal
