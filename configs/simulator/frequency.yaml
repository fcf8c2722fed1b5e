_target_: tsml.Frequency
draws: 4096
