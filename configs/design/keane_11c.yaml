defaults:
  - keane_9c
  - _self_

name: keane_11c
description: Keane and Sauer's Table 11, AR(1) errors, E = 0.5, 20% of choices missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0993, sd: 0.0169}
    x: {mean: 1.0238, sd: 0.0667}
    decay_weight: {mean: 1.0346, sd: 0.0457}
    decay_rate: {mean: 0.5075, sd: 0.0299}
    ar1_rho: {mean: 0.5116, sd: 0.0604}
    report_accuracy: {mean: 0.4870, sd: 0.0393}
