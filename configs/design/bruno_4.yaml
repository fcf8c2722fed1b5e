defaults: [bruno_2, _self_]
name: bruno_4
description: Bruno's Table 4, a Tobit with an effect and 12 periods, by maximum likelihood and by Gibbs sampling
periods: 12
published:
  ml: {Intercept: 0.51550, x1: -0.99929, x2: 0.97826}
  gibbs: {Intercept: 0.50481, x1: -1.1088, x2: 1.1271}
