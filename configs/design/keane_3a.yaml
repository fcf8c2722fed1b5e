defaults:
  - keane_2c
  - _self_

name: keane_3a
description: Keane and Sauer's Table 3, an effect, E = 0.75, 20% of choices missing
units: 500
published:
  default:
    Intercept: {mean: -0.1071, sd: 0.0245}
    x: {mean: 1.0154, sd: 0.0476}
    decay_weight: {mean: 1.0317, sd: 0.0537}
    decay_rate: {mean: 0.5001, sd: 0.0515}
    effect_sd: {mean: 0.5159, sd: 0.0460}
    report_accuracy: {mean: 0.7457, sd: 0.0147}
