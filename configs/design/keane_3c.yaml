defaults:
  - keane_3b
  - _self_

name: keane_3c
description: Keane and Sauer's Table 3, an effect, E = 0.75, 20% of choices and regressors missing, higher variances
regressors:
  x: {innovation: {sd: 0.75}}
truth: {effect_var: 1}
published:
  default:
    Intercept: {mean: -0.0989, sd: 0.0499}
    x: {mean: 1.0195, sd: 0.0356}
    decay_weight: {mean: 1.0070, sd: 0.0362}
    decay_rate: {mean: 0.5055, sd: 0.0238}
    impute_rho(x): {mean: 0.2747, sd: 0.0467}
    effect_sd: {mean: 1.0112, sd: 0.0421}
    report_accuracy: {mean: 0.7497, sd: 0.0131}
