defaults:
  - keane_2a
  - _self_

name: keane_6a
description: Keane and Sauer's Table 6, an effect, E = 0.25, no missing choices
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1012, sd: 0.0369}
    x: {mean: 1.0364, sd: 0.1517}
    decay_weight: {mean: 1.0307, sd: 0.0824}
    decay_rate: {mean: 0.4938, sd: 0.0818}
    effect_sd: {mean: 0.5164, sd: 0.0933}
    report_accuracy: {mean: 0.2438, sd: 0.0296}
