name: keane_2a
description: Keane and Sauer's Table 2, an effect, E = 0.75, no missing choices
units: 400
periods: 10
regressors:
  x: {process: ar1, rho: 0.25, innovation: {process: normal, sd: 0.25}}
model: misclassified
formula: y ~ x
errors: re
lags: decaying
truth:
  Intercept: -0.1
  x: 1
  decay_weight: 1
  decay_rate: 0.5
  effect_var: 0.25
  noise_var: 0.25
  report_accuracy: 0.75
fixed: {noise_var: 0.25}  # the true value sets the scale
derived:
  last_choice: decay_weight * exp(-decay_rate)  # the weight of the previous period
  effect_sd: sqrt(effect_var)
after: {_target_: tsml.models.misclassified.designs.hide, share: 0, columns: [y], unseen: 0}
simulator: {_target_: tsml.GHK, draws: 512}
optimizer: {_target_: tsml.LBFGS, tolerance: 0.01}  # a tenth of a standard error at most
estimators:
  default: {}
published:
  default:
    Intercept: {mean: -0.0934, sd: 0.0276}
    x: {mean: 1.0073, sd: 0.0611}
    decay_weight: {mean: 1.0335, sd: 0.0563}
    decay_rate: {mean: 0.5023, sd: 0.0519}
    effect_sd: {mean: 0.5138, sd: 0.0357}
    report_accuracy: {mean: 0.7467, sd: 0.0158}
