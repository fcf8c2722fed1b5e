defaults:
  - keane_2c
  - _self_

name: keane_4c
description: Keane and Sauer's Table 4, an effect, E = 0.5, 20% of choices missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1017, sd: 0.0243}
    x: {mean: 1.0237, sd: 0.1536}
    decay_weight: {mean: 1.0515, sd: 0.1214}
    decay_rate: {mean: 0.5018, sd: 0.0559}
    effect_sd: {mean: 0.5181, sd: 0.0777}
    report_accuracy: {mean: 0.4977, sd: 0.0212}
