name: chang_3
description: Chang's Table 3, a Tobit with a constant, a latent lag and an effect
units: 250
periods: 8
model: tobit
formula: y ~ 1
errors: re
lags: latent
initial: zero
truth: {Intercept: -1, latent_lag1: 0.2, effect_var: 3, noise_var: 2}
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
    Intercept: {mean: 0.44266, rmse: 1.44849, mean_se: 0.04835, rejection_1pct: 1.000}
    latent_lag1: {mean: 0.17215, rmse: 0.05197, mean_se: 0.04364, rejection_1pct: 0.027}
    rho: {mean: 0.48404, rmse: 0.12812, mean_se: 0.05352, rejection_1pct: 0.338}
    total_var: {mean: 0.94716, rmse: 4.06912, mean_se: 0.12725, rejection_1pct: 1.000}
  published:
    Intercept: {mean: -0.96955, rmse: 0.13748, mean_se: 0.13344, rejection_1pct: 0.012}
    latent_lag1: {mean: 0.20020, rmse: 0.04205, mean_se: 0.04184, rejection_1pct: 0.009}
    rho: {mean: 0.58205, rmse: 0.04673, mean_se: 0.04294, rejection_1pct: 0.017}
    total_var: {mean: 4.86966, rmse: 0.51239, mean_se: 0.49173, rejection_1pct: 0.012}
