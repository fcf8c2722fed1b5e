defaults:
  - keane_9c
  - _self_

name: keane_10a
description: Keane and Sauer's Table 10, AR(1) errors, E = 0.75, 20% of choices missing
units: 500
published:
  default:
    Intercept: {mean: -0.1015, sd: 0.0182}
    x: {mean: 1.0212, sd: 0.0606}
    decay_weight: {mean: 1.0335, sd: 0.0451}
    decay_rate: {mean: 0.5057, sd: 0.0301}
    ar1_rho: {mean: 0.5104, sd: 0.0563}
    report_accuracy: {mean: 0.7447, sd: 0.0183}
