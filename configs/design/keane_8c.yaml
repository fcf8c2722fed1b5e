defaults:
  - keane_8a
  - _self_

name: keane_8c
description: Keane and Sauer's Table 8, an effect, E = 0.25, an unseen start, and 20% of choices and regressors missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1018, sd: 0.0339}
    x: {mean: 1.0252, sd: 0.0658}
    decay_weight: {mean: 1.0160, sd: 0.0534}
    decay_rate: {mean: 0.5007, sd: 0.0263}
    impute_rho(x): {mean: 0.2631, sd: 0.0825}
    effect_sd: {mean: 0.5068, sd: 0.0324}
    report_accuracy: {mean: 0.2512, sd: 0.0278}
