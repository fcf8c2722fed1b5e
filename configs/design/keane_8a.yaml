defaults:
  - keane_3b
  - _self_

name: keane_8a
description: Keane and Sauer's Table 8, an effect, E = 0.75, an unseen start, and 20% of choices and regressors missing
periods: 20
after: {unseen: 10}
simulator: {draws: 2048}
estimators:
  default:
    model: {first_period: 1}
published:
  default:
    Intercept: {mean: -0.0986, sd: 0.0303}
    x: {mean: 1.0280, sd: 0.0599}
    decay_weight: {mean: 1.0260, sd: 0.0441}
    decay_rate: {mean: 0.4855, sd: 0.0390}
    impute_rho(x): {mean: 0.2808, sd: 0.0570}
    effect_sd: {mean: 0.5265, sd: 0.0338}
    report_accuracy: {mean: 0.7455, sd: 0.0160}
