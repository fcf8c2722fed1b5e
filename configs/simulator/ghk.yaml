_target_: tsml.GHK
draws: 64
sequence: sobol
antithetic: false
backend: auto
