defaults:
  - keane_2b
  - _self_

name: keane_4b
description: Keane and Sauer's Table 4, an effect, E = 0.5, 10% of choices missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.0992, sd: 0.0251}
    x: {mean: 1.0004, sd: 0.0847}
    decay_weight: {mean: 1.0341, sd: 0.0478}
    decay_rate: {mean: 0.5067, sd: 0.0702}
    effect_sd: {mean: 0.5060, sd: 0.0521}
    report_accuracy: {mean: 0.4970, sd: 0.0198}
