defaults:
  - keane_10b
  - _self_

name: keane_15a
description: Keane and Sauer's Table 15, AR(1) errors, E = 0.75, an unseen start, and 20% of choices and regressors missing
periods: 20
after: {unseen: 10}
simulator: {draws: 2048}
estimators:
  default:
    model: {first_period: 1}
published:
  default:
    Intercept: {mean: -0.0920, sd: 0.0319}
    x: {mean: 1.0182, sd: 0.1051}
    decay_weight: {mean: 1.0152, sd: 0.0319}
    decay_rate: {mean: 0.5033, sd: 0.0185}
    impute_rho(x): {mean: 0.2816, sd: 0.0719}
    ar1_rho: {mean: 0.5113, sd: 0.0623}
    report_accuracy: {mean: 0.7374, sd: 0.0451}
