defaults:
  - keane_9a
  - _self_

name: keane_9c
description: Keane and Sauer's Table 9, AR(1) errors, E = 0.75, 20% of choices missing
after: {share: 0.2}
published:
  default:
    Intercept: {mean: -0.0994, sd: 0.0169}
    x: {mean: 1.0225, sd: 0.0646}
    decay_weight: {mean: 1.0280, sd: 0.0440}
    decay_rate: {mean: 0.5026, sd: 0.0371}
    ar1_rho: {mean: 0.5086, sd: 0.0564}
    report_accuracy: {mean: 0.7457, sd: 0.0244}
