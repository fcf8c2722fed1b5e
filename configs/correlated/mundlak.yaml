_target_: tsml.Mundlak
columns: null
