defaults:
  - keane_15a
  - _self_

name: keane_15b
description: Keane and Sauer's Table 15, AR(1) errors, E = 0.5, an unseen start, and 20% of choices and regressors missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0881, sd: 0.0751}
    x: {mean: 1.0175, sd: 0.1146}
    decay_weight: {mean: 0.9955, sd: 0.0675}
    decay_rate: {mean: 0.5034, sd: 0.0144}
    impute_rho(x): {mean: 0.2769, sd: 0.1010}
    ar1_rho: {mean: 0.4779, sd: 0.0841}
    report_accuracy: {mean: 0.5034, sd: 0.0630}
