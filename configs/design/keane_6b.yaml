defaults:
  - keane_2b
  - _self_

name: keane_6b
description: Keane and Sauer's Table 6, an effect, E = 0.25, 10% of choices missing
truth: {report_accuracy: 0.25}
published:
  default:
    Intercept: {mean: -0.1041, sd: 0.0342}
    x: {mean: 1.0199, sd: 0.0844}
    decay_weight: {mean: 1.0347, sd: 0.0682}
    decay_rate: {mean: 0.4956, sd: 0.0547}
    effect_sd: {mean: 0.5062, sd: 0.0511}
    report_accuracy: {mean: 0.2480, sd: 0.0294}
