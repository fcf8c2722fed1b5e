defaults:
  - keane_10a
  - _self_

name: keane_12a
description: Keane and Sauer's Table 12, AR(1) errors, E = 0.5, 20% of choices missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1001, sd: 0.0150}
    x: {mean: 1.0185, sd: 0.0774}
    decay_weight: {mean: 1.0298, sd: 0.0423}
    decay_rate: {mean: 0.5122, sd: 0.0302}
    ar1_rho: {mean: 0.5034, sd: 0.0607}
    report_accuracy: {mean: 0.4923, sd: 0.0294}
