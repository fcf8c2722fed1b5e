name: calzolari_1
description: Calzolari and Magazzini's Figures 1 and 3, an effect masked by AR(1) errors in three periods
units: 1000
periods: 3
model: linear
formula: y ~ 0
errors: re_ar1
truth: {effect_var: 0.5, ar1_var: 0.5, ar1_rho: 0.9}
derived:
  omega: ar1_rho / sqrt(1 - ar1_rho ** 2)
estimators:
  default: {}
published:
  default:
    effect_var: {corner_share: 0.25}
