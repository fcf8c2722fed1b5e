_target_: tsml.Linear
