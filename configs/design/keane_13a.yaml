defaults:
  - keane_9a
  - _self_

name: keane_13a
description: Keane and Sauer's Table 13, AR(1) errors, E = 0.25, no missing choices
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.0984, sd: 0.0164}
    x: {mean: 1.0145, sd: 0.0621}
    decay_weight: {mean: 1.0209, sd: 0.0411}
    decay_rate: {mean: 0.5054, sd: 0.0262}
    ar1_rho: {mean: 0.5257, sd: 0.0719}
    report_accuracy: {mean: 0.2495, sd: 0.0364}
