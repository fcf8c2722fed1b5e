defaults:
  - keane_10b
  - _self_

name: keane_12b
description: Keane and Sauer's Table 12, AR(1) errors, E = 0.5, 20% of choices and regressors missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1021, sd: 0.0151}
    x: {mean: 1.0258, sd: 0.0740}
    decay_weight: {mean: 1.0171, sd: 0.0397}
    decay_rate: {mean: 0.5079, sd: 0.0318}
    impute_rho(x): {mean: 0.2927, sd: 0.1007}
    ar1_rho: {mean: 0.4925, sd: 0.0627}
    report_accuracy: {mean: 0.5018, sd: 0.0261}
