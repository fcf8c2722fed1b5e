_target_: tsml.SequentialGHK
draws: 64
