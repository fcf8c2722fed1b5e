name: keane_9a
description: Keane and Sauer's Table 9, AR(1) errors, E = 0.75, no missing choices
units: 400
periods: 10
regressors:
  x: {process: ar1, rho: 0.25, innovation: {process: normal, sd: 0.25}}
model: misclassified
formula: y ~ x
errors: {_target_: tsml.models.misclassified.designs.ZeroStartAR1}
lags: decaying
truth:
  Intercept: -0.1
  x: 1
  decay_weight: 1
  decay_rate: 0.5
  ar1_rho: 0.5
  innovation_var: 0.25
  report_accuracy: 0.75
fixed: {innovation_var: 0.25}  # the true value sets the scale
derived:
  last_choice: decay_weight * exp(-decay_rate)  # the weight of the previous period
after: {_target_: tsml.models.misclassified.designs.hide, share: 0, columns: [y], unseen: 0}
simulator: {_target_: tsml.GHK, draws: 512}
optimizer: {_target_: tsml.LBFGS, tolerance: 0.01}  # a tenth of a standard error at most
estimators:
  default: {}
published:
  default:
    Intercept: {mean: -0.0992, sd: 0.0173}
    x: {mean: 1.0226, sd: 0.0555}
    decay_weight: {mean: 1.0248, sd: 0.0377}
    decay_rate: {mean: 0.5009, sd: 0.0347}
    ar1_rho: {mean: 0.5125, sd: 0.0527}
    report_accuracy: {mean: 0.7461, sd: 0.0214}
