defaults:
  - keane_2a
  - _self_

name: keane_2b
description: Keane and Sauer's Table 2, an effect, E = 0.75, 10% of choices missing
after: {share: 0.1}
published:
  default:
    Intercept: {mean: -0.0970, sd: 0.0298}
    x: {mean: 1.0130, sd: 0.0667}
    decay_weight: {mean: 1.0394, sd: 0.0589}
    decay_rate: {mean: 0.4970, sd: 0.0638}
    effect_sd: {mean: 0.5141, sd: 0.0450}
    report_accuracy: {mean: 0.7464, sd: 0.0160}
