defaults: [bruno_5, _self_]
name: bruno_7
description: Bruno's Table 7, a Tobit with an effect and AR(1) errors of 0.5, 20% censored
lower: -1.6
truth: {ar1_var: 1.3333333333333333, ar1_rho: 0.5}
published:
  gibbs: {Intercept: 0.47997, x1: -0.97775, x2: 0.71063, ar1_rho: 0.33332}
