_target_: tsml.Chamberlain
columns: null
