defaults:
  - keane_9a
  - _self_

name: keane_9b
description: Keane and Sauer's Table 9, AR(1) errors, E = 0.75, 10% of choices missing
after: {share: 0.1}
published:
  default:
    Intercept: {mean: -0.0987, sd: 0.0170}
    x: {mean: 1.0197, sd: 0.0557}
    decay_weight: {mean: 1.0285, sd: 0.0408}
    decay_rate: {mean: 0.5023, sd: 0.0365}
    ar1_rho: {mean: 0.5140, sd: 0.0581}
    report_accuracy: {mean: 0.7442, sd: 0.0226}
