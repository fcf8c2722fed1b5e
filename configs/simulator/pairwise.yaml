_target_: tsml.Pairwise
