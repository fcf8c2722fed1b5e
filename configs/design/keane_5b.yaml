defaults:
  - keane_3b
  - _self_

name: keane_5b
description: Keane and Sauer's Table 5, an effect, E = 0.5, 20% of choices and regressors missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1031, sd: 0.0291}
    x: {mean: 1.0221, sd: 0.0562}
    decay_weight: {mean: 1.0227, sd: 0.0620}
    decay_rate: {mean: 0.5078, sd: 0.0490}
    impute_rho(x): {mean: 0.2634, sd: 0.1059}
    effect_sd: {mean: 0.5154, sd: 0.0482}
    report_accuracy: {mean: 0.4992, sd: 0.0187}
