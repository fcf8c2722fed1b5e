_target_: tsml.OrderedProbit
