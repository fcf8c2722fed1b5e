defaults:
  - keane_3b
  - _self_

name: keane_7b
description: Keane and Sauer's Table 7, an effect, E = 0.25, 20% of choices and regressors missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1076, sd: 0.0285}
    x: {mean: 1.0266, sd: 0.0699}
    decay_weight: {mean: 1.0205, sd: 0.0597}
    decay_rate: {mean: 0.4964, sd: 0.0438}
    impute_rho(x): {mean: 0.2739, sd: 0.0663}
    effect_sd: {mean: 0.5156, sd: 0.0368}
    report_accuracy: {mean: 0.2454, sd: 0.0320}
