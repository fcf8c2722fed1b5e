defaults:
  - keane_3a
  - _self_

name: keane_3b
description: Keane and Sauer's Table 3, an effect, E = 0.75, 20% of choices and regressors missing
after: {columns: [y, x]}
estimators:
  default:
    model: {_target_: tsml.MisclassifiedProbit, impute: [x]}
    truth: {impute_rho(x): 0.25}
published:
  default:
    Intercept: {mean: -0.1101, sd: 0.0271}
    x: {mean: 1.0240, sd: 0.0549}
    decay_weight: {mean: 1.0292, sd: 0.0459}
    decay_rate: {mean: 0.5009, sd: 0.0524}
    impute_rho(x): {mean: 0.2787, sd: 0.0404}
    effect_sd: {mean: 0.5114, sd: 0.0475}
    report_accuracy: {mean: 0.7465, sd: 0.0136}
