_target_: tsml.Adam
epochs: 5
batch_units: 256
learning_rate: 0.1
checkpoint: null
max_iterations: 1000
tolerance: 1.0e-6
