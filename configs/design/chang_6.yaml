name: chang_6
description: Chang's Table 6, a Tobit with an observed lag and an effect
units: 250
periods: 8
regressors:
  x: {process: normal, mean: 0, sd: 1}
model: tobit
formula: y ~ 0 + x
errors: re
lags: observed
initial: zero
truth: {x: 1.2, observed_lag1: 0.2, effect_var: 3, noise_var: 2}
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
    x: {mean: 0.63051, rmse: 0.57166, mean_se: 0.03418, rejection_1pct: 1.000}
    observed_lag1: {mean: 0.15773, rmse: 0.04959, mean_se: 0.02576, rejection_1pct: 0.174}
    rho: {mean: 0.65083, rmse: 0.05800, mean_se: 0.02771, rejection_1pct: 0.236}
    total_var: {mean: 3.00092, rmse: 2.02438, mean_se: 0.29236, rejection_1pct: 1.000}
  published:
    x: {mean: 1.19696, rmse: 0.04340, mean_se: 0.04323, rejection_1pct: 0.012}
    observed_lag1: {mean: 0.20457, rmse: 0.02883, mean_se: 0.02843, rejection_1pct: 0.011}
    rho: {mean: 0.59132, rmse: 0.03244, mean_se: 0.03121, rejection_1pct: 0.016}
    total_var: {mean: 4.94647, rmse: 0.38644, mean_se: 0.38213, rejection_1pct: 0.010}
