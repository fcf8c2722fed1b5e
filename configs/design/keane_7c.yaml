defaults:
  - keane_3c
  - _self_

name: keane_7c
description: Keane and Sauer's Table 7, an effect, E = 0.25, 20% of choices and regressors missing, higher variances
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1074, sd: 0.0570}
    x: {mean: 0.9921, sd: 0.0925}
    decay_weight: {mean: 1.0231, sd: 0.1295}
    decay_rate: {mean: 0.5209, sd: 0.1026}
    impute_rho(x): {mean: 0.2937, sd: 0.2306}
    effect_sd: {mean: 0.9896, sd: 0.1249}
    report_accuracy: {mean: 0.2535, sd: 0.0316}
