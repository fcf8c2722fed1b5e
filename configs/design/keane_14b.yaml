defaults:
  - keane_10b
  - _self_

name: keane_14b
description: Keane and Sauer's Table 14, AR(1) errors, E = 0.25, 20% of choices and regressors missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0992, sd: 0.0171}
    x: {mean: 1.0155, sd: 0.0718}
    decay_weight: {mean: 1.0046, sd: 0.0449}
    decay_rate: {mean: 0.5048, sd: 0.0315}
    impute_rho(x): {mean: 0.3227, sd: 0.2476}
    ar1_rho: {mean: 0.4991, sd: 0.1108}
    report_accuracy: {mean: 0.2644, sd: 0.0471}
