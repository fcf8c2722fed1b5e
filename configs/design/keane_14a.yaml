defaults:
  - keane_10a
  - _self_

name: keane_14a
description: Keane and Sauer's Table 14, AR(1) errors, E = 0.25, 20% of choices missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0973, sd: 0.0159}
    x: {mean: 1.0064, sd: 0.0722}
    decay_weight: {mean: 1.0258, sd: 0.0346}
    decay_rate: {mean: 0.5112, sd: 0.0196}
    ar1_rho: {mean: 0.5094, sd: 0.0716}
    report_accuracy: {mean: 0.2452, sd: 0.0477}
