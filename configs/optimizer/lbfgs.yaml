_target_: tsml.LBFGS
max_iterations: 1000
tolerance: 1.0e-6
