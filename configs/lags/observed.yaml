_target_: tsml.ObservedLag
p: 1
