defaults:
  - keane_9a
  - _self_

name: keane_11a
description: Keane and Sauer's Table 11, AR(1) errors, E = 0.5, no missing choices
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0977, sd: 0.0164}
    x: {mean: 1.0233, sd: 0.0633}
    decay_weight: {mean: 1.0331, sd: 0.0419}
    decay_rate: {mean: 0.5090, sd: 0.0224}
    ar1_rho: {mean: 0.5204, sd: 0.0682}
    report_accuracy: {mean: 0.4904, sd: 0.0292}
