defaults:
  - keane_9c
  - _self_

name: keane_13c
description: Keane and Sauer's Table 13, AR(1) errors, E = 0.25, 20% of choices missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0983, sd: 0.0193}
    x: {mean: 1.0225, sd: 0.0879}
    decay_weight: {mean: 1.0242, sd: 0.0642}
    decay_rate: {mean: 0.5041, sd: 0.0286}
    ar1_rho: {mean: 0.5188, sd: 0.0695}
    report_accuracy: {mean: 0.2354, sd: 0.0607}
