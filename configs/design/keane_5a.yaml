defaults:
  - keane_3a
  - _self_

name: keane_5a
description: Keane and Sauer's Table 5, an effect, E = 0.5, 20% of choices missing
truth: {report_accuracy: 0.5}
published:
  default:
    Intercept: {mean: -0.1042, sd: 0.0264}
    x: {mean: 1.0275, sd: 0.0629}
    decay_weight: {mean: 1.0210, sd: 0.0555}
    decay_rate: {mean: 0.5024, sd: 0.0606}
    effect_sd: {mean: 0.5196, sd: 0.0476}
    report_accuracy: {mean: 0.4975, sd: 0.0197}
