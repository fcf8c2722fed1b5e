name: bruno_2
description: Bruno's Table 2, a Tobit with an effect and 3 periods, by maximum likelihood and by Gibbs sampling
# The table's other columns have units: 200, and an effect_var of 4.
units: 100
periods: 3
regressors:
  x1: {process: ar1, rho: 0.5, trend: 0.1, innovation: {process: uniform, low: -0.5, high: 0.5}}
  x2: {process: bernoulli, p: 0.5, level: unit}
model: tobit
formula: y ~ x1 + x2
errors: re
lower: 0
truth: {Intercept: 0.5, x1: -1, x2: 1, effect_var: 1, noise_var: 1}
estimators:
  ml: {}
  gibbs:
    sample: {draws: 900, warmup: 100, chains: 1}  # the paper's 1,000 sweeps, less a tenth
    keep_unconverged: true  # leaving out the slowest chains would select the estimates
# The paper's rows for Stata and for its own sampler.
published:
  ml: {Intercept: 0.50665, x1: -0.99535, x2: 0.98447}
  gibbs: {Intercept: 0.34488, x1: -1.4212, x2: 1.4782}
