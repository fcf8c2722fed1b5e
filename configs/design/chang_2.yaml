defaults:
  - chang_1
  - _self_

name: chang_2
description: Chang's Table 2, a Tobit with a latent lag of 0.9 and an effect
truth: {latent_lag1: 0.9}
published:
  linear:
    x: {mean: 0.59921, rmse: 0.60412, mean_se: 0.04195, rejection_1pct: 1.000}
    latent_lag1: {mean: 0.89129, rmse: 0.01817, mean_se: 0.01585, rejection_1pct: 0.021}
    rho: {mean: 0.56370, rmse: 0.05487, mean_se: 0.04101, rejection_1pct: 0.046}
    total_var: {mean: 2.86319, rmse: 2.16380, mean_se: 0.29840, rejection_1pct: 1.000}
  published:
    x: {mean: 1.19107, rmse: 0.04975, mean_se: 0.04883, rejection_1pct: 0.013}
    latent_lag1: {mean: 0.89949, rmse: 0.01454, mean_se: 0.01448, rejection_1pct: 0.009}
    rho: {mean: 0.57525, rmse: 0.05090, mean_se: 0.04438, rejection_1pct: 0.025}
    total_var: {mean: 4.86279, rmse: 0.46854, mean_se: 0.44718, rejection_1pct: 0.020}
