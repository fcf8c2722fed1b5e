defaults:
  - keane_3a
  - _self_

name: keane_7a
description: Keane and Sauer's Table 7, an effect, E = 0.25, 20% of choices missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1062, sd: 0.0290}
    x: {mean: 1.0213, sd: 0.0932}
    decay_weight: {mean: 1.0329, sd: 0.0572}
    decay_rate: {mean: 0.5032, sd: 0.0474}
    effect_sd: {mean: 0.5163, sd: 0.0578}
    report_accuracy: {mean: 0.2430, sd: 0.0320}
