defaults:
  - keane_10c
  - _self_

name: keane_12c
description: Keane and Sauer's Table 12, AR(1) errors, E = 0.5, 20% of choices and regressors missing, higher variances
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1006, sd: 0.0214}
    x: {mean: 1.0333, sd: 0.0763}
    decay_weight: {mean: 1.0159, sd: 0.0339}
    decay_rate: {mean: 0.5039, sd: 0.0199}
    impute_rho(x): {mean: 0.2719, sd: 0.0540}
    ar1_rho: {mean: 0.5091, sd: 0.0485}
    report_accuracy: {mean: 0.4951, sd: 0.0363}
