defaults:
  - keane_2a
  - _self_

name: keane_2c
description: Keane and Sauer's Table 2, an effect, E = 0.75, 20% of choices missing
after: {share: 0.2}
published:
  default:
    Intercept: {mean: -0.0977, sd: 0.0269}
    x: {mean: 1.0162, sd: 0.0673}
    decay_weight: {mean: 1.0271, sd: 0.0530}
    decay_rate: {mean: 0.5023, sd: 0.0474}
    effect_sd: {mean: 0.5113, sd: 0.0295}
    report_accuracy: {mean: 0.7484, sd: 0.0168}
