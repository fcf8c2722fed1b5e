defaults:
  - keane_10c
  - _self_

name: keane_14c
description: Keane and Sauer's Table 14, AR(1) errors, E = 0.25, 20% of choices and regressors missing, higher variances
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0952, sd: 0.0225}
    x: {mean: 1.0094, sd: 0.0826}
    decay_weight: {mean: 1.0067, sd: 0.0302}
    decay_rate: {mean: 0.5118, sd: 0.0224}
    impute_rho(x): {mean: 0.2863, sd: 0.1041}
    ar1_rho: {mean: 0.4917, sd: 0.0681}
    report_accuracy: {mean: 0.2595, sd: 0.0540}
