defaults:
  - keane_8a
  - _self_

name: keane_8b
description: Keane and Sauer's Table 8, an effect, E = 0.5, an unseen start, and 20% of choices and regressors missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0982, sd: 0.0303}
    x: {mean: 1.0223, sd: 0.0687}
    decay_weight: {mean: 1.0082, sd: 0.0411}
    decay_rate: {mean: 0.4993, sd: 0.0271}
    impute_rho(x): {mean: 0.2740, sd: 0.0550}
    effect_sd: {mean: 0.5146, sd: 0.0313}
    report_accuracy: {mean: 0.5025, sd: 0.0228}
