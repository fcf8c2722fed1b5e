defaults: [bruno_5, _self_]
name: bruno_8
description: Bruno's Table 8, a Tobit with an effect and AR(1) errors of 0.5, 50% censored
lower: 0
truth: {ar1_var: 1.3333333333333333, ar1_rho: 0.5}
published:
  gibbs: {Intercept: 0.47526, x1: -0.92801, x2: 0.66679, ar1_rho: 0.22888}
