name: chang_4
description: Chang's Table 4, a Tobit with a latent lag, an effect and AR(1) errors of 0.2
units: 250
periods: 8
regressors:
  x: {process: normal, mean: 0, sd: 1}
model: tobit
formula: y ~ 0 + x
errors: {_target_: tsml.studies.chang.UnitVarianceErrors, stationary: true}
lags: latent
initial: zero
truth: {x: 1.2, latent_lag1: 0.2, effect_var: 0.8, ar1_rho: 0.2}
estimators:
  linear: {model: linear}  # ignores the censoring
  published:
    simulator: {_target_: tsml.SequentialGHK, draws: 10}
  default: {}
# The paper's column "Std" is the root mean squared error.
published:
  linear:
    x: {mean: 0.59679, rmse: 0.60505, mean_se: 0.02767, rejection_1pct: 1.000}
    latent_lag1: {mean: 0.16890, rmse: 0.03693, mean_se: 0.01978, rejection_1pct: 0.153}
    ar1_rho: {mean: 0.00851, rmse: 0.19496, mean_se: 0.03452, rejection_1pct: 0.997}
    effect_var: {mean: 0.72841, rmse: 0.07271, mean_se: 0.01186, rejection_1pct: 1.000}
  published:
    x: {mean: 1.19662, rmse: 0.01816, mean_se: 0.01781, rejection_1pct: 0.008}
    latent_lag1: {mean: 0.20007, rmse: 0.01200, mean_se: 0.01198, rejection_1pct: 0.013}
    ar1_rho: {mean: 0.18015, rmse: 0.05135, mean_se: 0.04727, rejection_1pct: 0.015}
    effect_var: {mean: 0.79545, rmse: 0.01201, mean_se: 0.01109, rejection_1pct: 0.016}
