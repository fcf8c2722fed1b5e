defaults:
  - keane_15a
  - _self_

name: keane_15c
description: Keane and Sauer's Table 15, AR(1) errors, E = 0.25, an unseen start, and 20% of choices and regressors missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0932, sd: 0.0344}
    x: {mean: 0.9801, sd: 0.1301}
    decay_weight: {mean: 1.0055, sd: 0.0394}
    decay_rate: {mean: 0.5042, sd: 0.0175}
    impute_rho(x): {mean: 0.2932, sd: 0.1016}
    ar1_rho: {mean: 0.4982, sd: 0.0935}
    report_accuracy: {mean: 0.2520, sd: 0.0935}
