defaults:
  - common
  - _self_

draws: 2000  # kept from each chain
warmup: 500  # sweeps of each chain before those
chains: 4
prior: null  # flat, or by name, as in prior.educ="Normal(0, 10)" prior.noise_var="InverseGamma(2, 1)"
fixed: null  # hold parameters, as in fixed.ar1_rho=0.5
start: null  # starting values, as in start.latent_lag1=0.3
workers: null  # chains that run at once; by default, one a core
plot: true  # whether to write traces.png
