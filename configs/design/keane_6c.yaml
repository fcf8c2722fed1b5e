defaults:
  - keane_2c
  - _self_

name: keane_6c
description: Keane and Sauer's Table 6, an effect, E = 0.25, 20% of choices missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1032, sd: 0.0388}
    x: {mean: 1.0219, sd: 0.1126}
    decay_weight: {mean: 1.0423, sd: 0.0703}
    decay_rate: {mean: 0.5031, sd: 0.0786}
    effect_sd: {mean: 0.5048, sd: 0.0725}
    report_accuracy: {mean: 0.2483, sd: 0.0338}
