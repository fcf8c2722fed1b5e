name: chang_7
description: Chang's Table 7, an explosive Tobit with two latent lags and an effect
units: 250
periods: 8
model: tobit
formula: y ~ 0
errors: re
lags: {_target_: tsml.LatentLag, p: 2}
initial: zero
truth: {latent_lag1: 0.3, latent_lag2: 0.8, effect_var: 3, noise_var: 2}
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
    latent_lag1: {mean: 0.30307, rmse: 0.02564, mean_se: 0.02542, rejection_1pct: 0.011}
    latent_lag2: {mean: 0.79191, rmse: 0.02781, mean_se: 0.02656, rejection_1pct: 0.019}
    rho: {mean: 0.61903, rmse: 0.04365, mean_se: 0.03920, rejection_1pct: 0.018}
    total_var: {mean: 2.47612, rmse: 2.54595, mean_se: 0.29329, rejection_1pct: 1.000}
  published:
    latent_lag1: {mean: 0.30789, rmse: 0.02657, mean_se: 0.02533, rejection_1pct: 0.018}
    latent_lag2: {mean: 0.79392, rmse: 0.02665, mean_se: 0.02590, rejection_1pct: 0.016}
    rho: {mean: 0.57628, rmse: 0.04938, mean_se: 0.04322, rejection_1pct: 0.028}
    total_var: {mean: 4.82409, rmse: 0.48419, mean_se: 0.45029, rejection_1pct: 0.009}
