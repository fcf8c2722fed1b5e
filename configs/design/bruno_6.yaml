defaults: [bruno_5, _self_]
name: bruno_6
description: Bruno's Table 6, a Tobit with an effect and AR(1) errors of 0.2, 50% censored
lower: 0
published:
  gibbs: {Intercept: 0.51462, x1: -0.91923, x2: 0.63481, ar1_rho: 0.07142}
