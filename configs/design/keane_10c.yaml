defaults:
  - keane_10b
  - _self_

name: keane_10c
description: Keane and Sauer's Table 10, AR(1) errors, E = 0.75, 20% of choices and regressors missing, higher variances
truth: {innovation_var: 0.5}
fixed: {innovation_var: 0.5}
published:
  default:
    Intercept: {mean: -0.1023, sd: 0.0222}
    x: {mean: 1.0307, sd: 0.0548}
    decay_weight: {mean: 1.0287, sd: 0.0299}
    decay_rate: {mean: 0.5009, sd: 0.0230}
    impute_rho(x): {mean: 0.2630, sd: 0.0517}
    ar1_rho: {mean: 0.5299, sd: 0.0485}
    report_accuracy: {mean: 0.7354, sd: 0.0186}
