defaults:
  - keane_2a
  - _self_

name: keane_4a
description: Keane and Sauer's Table 4, an effect, E = 0.5, no missing choices
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1010, sd: 0.0260}
    x: {mean: 1.0021, sd: 0.0715}
    decay_weight: {mean: 1.0408, sd: 0.0558}
    decay_rate: {mean: 0.5045, sd: 0.0538}
    effect_sd: {mean: 0.5088, sd: 0.0399}
    report_accuracy: {mean: 0.4979, sd: 0.0201}
