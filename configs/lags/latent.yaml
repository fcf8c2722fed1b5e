_target_: tsml.LatentLag
p: 1
