defaults:
  - keane_9b
  - _self_

name: keane_11b
description: Keane and Sauer's Table 11, AR(1) errors, E = 0.5, 10% of choices missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0987, sd: 0.0178}
    x: {mean: 1.0182, sd: 0.0675}
    decay_weight: {mean: 1.0295, sd: 0.0477}
    decay_rate: {mean: 0.5048, sd: 0.0281}
    ar1_rho: {mean: 0.5156, sd: 0.0636}
    report_accuracy: {mean: 0.4899, sd: 0.0326}
