_target_: tsml.Heckman
formula: null
