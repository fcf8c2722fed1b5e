name: chang_1
description: Chang's Table 1, a Tobit with a latent lag of 0.2 and an effect
units: 250
periods: 8
regressors:
  x: {process: normal, mean: 0, sd: 1}
model: tobit
formula: y ~ 0 + x
errors: re
lags: latent
initial: zero
truth: {x: 1.2, latent_lag1: 0.2, effect_var: 3, noise_var: 2}
derived:
  rho: effect_var / (effect_var + noise_var)
  total_var: effect_var + noise_var
estimators:
  linear: {model: linear}  # ignores the censoring
  published:
    simulator: {_target_: tsml.SequentialGHK, draws: 10}
  default: {}
# The paper's column "Std" is the root mean squared error.
published:
  linear:
    x: {mean: 0.59731, rmse: 0.60600, mean_se: 0.03447, rejection_1pct: 1.000}
    latent_lag1: {mean: 0.17442, rmse: 0.03692, mean_se: 0.02645, rejection_1pct: 0.057}
    rho: {mean: 0.64256, rmse: 0.05223, mean_se: 0.02998, rejection_1pct: 0.129}
    total_var: {mean: 2.85870, rmse: 2.16951, mean_se: 0.29246, rejection_1pct: 1.000}
  published:
    x: {mean: 1.19731, rmse: 0.04470, mean_se: 0.04450, rejection_1pct: 0.015}
    latent_lag1: {mean: 0.19859, rmse: 0.02469, mean_se: 0.02460, rejection_1pct: 0.012}
    rho: {mean: 0.59293, rmse: 0.03421, mean_se: 0.03329, rejection_1pct: 0.009}
    total_var: {mean: 4.96961, rmse: 0.39384, mean_se: 0.39121, rejection_1pct: 0.007}
