defaults:
  - chang_4
  - _self_

name: chang_5
description: Chang's Table 5, with stationary AR(1) errors of 0.9
truth: {ar1_rho: 0.9}
published:
  linear:
    x: {mean: 0.59712, rmse: 0.60478, mean_se: 0.02872, rejection_1pct: 1.000}
    latent_lag1: {mean: 0.17854, rmse: 0.02851, mean_se: 0.01869, rejection_1pct: 0.085}
    ar1_rho: {mean: 0.00111, rmse: 0.90137, mean_se: 0.03473, rejection_1pct: 1.000}
    effect_var: {mean: 0.77724, rmse: 0.02472, mean_se: 0.00951, rejection_1pct: 0.433}
  published:
    x: {mean: 1.19739, rmse: 0.00872, mean_se: 0.00830, rejection_1pct: 0.011}
    latent_lag1: {mean: 0.19918, rmse: 0.00602, mean_se: 0.00595, rejection_1pct: 0.012}  # printed as 0.0595
    ar1_rho: {mean: 0.77327, rmse: 0.13961, mean_se: 0.05792, rejection_1pct: 0.356}
    effect_var: {mean: 0.87993, rmse: 0.10082, mean_se: 0.06115, rejection_1pct: 0.008}
