defaults: [bruno_2, _self_]
name: bruno_3
description: Bruno's Table 3, a Tobit with an effect and 6 periods, by maximum likelihood and by Gibbs sampling
periods: 6
published:
  ml: {Intercept: 0.48925, x1: -0.99317, x2: 1.0046}
  gibbs: {Intercept: 0.44098, x1: -1.0914, x2: 1.2695}
