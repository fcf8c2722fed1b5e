_target_: tsml.Quadrature
points: 32
adaptive: true
