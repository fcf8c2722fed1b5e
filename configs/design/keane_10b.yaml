defaults:
  - keane_10a
  - _self_

name: keane_10b
description: Keane and Sauer's Table 10, AR(1) errors, E = 0.75, 20% of choices and regressors missing
after: {columns: [y, x]}
estimators:
  default:
    model: {_target_: tsml.MisclassifiedProbit, impute: [x]}
    truth: {impute_rho(x): 0.25}
published:
  default:
    Intercept: {mean: -0.1034, sd: 0.0166}
    x: {mean: 1.0206, sd: 0.0618}
    decay_weight: {mean: 1.0220, sd: 0.0378}
    decay_rate: {mean: 0.5046, sd: 0.0293}
    impute_rho(x): {mean: 0.2906, sd: 0.0690}
    ar1_rho: {mean: 0.5027, sd: 0.0555}
    report_accuracy: {mean: 0.7492, sd: 0.0204}
