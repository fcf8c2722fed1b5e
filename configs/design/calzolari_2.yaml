defaults:
  - calzolari_1
  - _self_

name: calzolari_2
description: Calzolari and Magazzini's Figure 2, an effect masked by AR(1) errors in ten periods
units: 100
periods: 10
published:
  default:
    effect_var: {corner_share: 0.033}
