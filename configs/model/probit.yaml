_target_: tsml.Probit
