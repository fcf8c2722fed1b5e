_target_: tsml.Tobit
