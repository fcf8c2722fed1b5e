defaults:
  - keane_9b
  - _self_

name: keane_13b
description: Keane and Sauer's Table 13, AR(1) errors, E = 0.25, 10% of choices missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0976, sd: 0.0173}
    x: {mean: 1.0189, sd: 0.0843}
    decay_weight: {mean: 1.0192, sd: 0.0482}
    decay_rate: {mean: 0.5016, sd: 0.0334}
    ar1_rho: {mean: 0.5337, sd: 0.0940}
    report_accuracy: {mean: 0.2467, sd: 0.0417}
