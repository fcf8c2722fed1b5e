defaults:
  - keane_3c
  - _self_

name: keane_5c
description: Keane and Sauer's Table 5, an effect, E = 0.5, 20% of choices and regressors missing, higher variances
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0993, sd: 0.0538}
    x: {mean: 1.0071, sd: 0.0715}
    decay_weight: {mean: 1.0166, sd: 0.0580}
    decay_rate: {mean: 0.5151, sd: 0.0436}
    impute_rho(x): {mean: 0.2536, sd: 0.1456}
    effect_sd: {mean: 1.0052, sd: 0.0650}
    report_accuracy: {mean: 0.5001, sd: 0.0202}
