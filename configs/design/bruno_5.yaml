defaults: [bruno_2, _self_]
name: bruno_5
description: Bruno's Table 5, a Tobit with an effect and AR(1) errors of 0.2, 20% censored
# The paper gives neither the periods nor the limit. With 12, a limit of 0 censors its "roughly 50%".
periods: 12
errors: re_ar1
lower: -1.55
truth: {noise_var: null, ar1_var: 1.0416666666666667, ar1_rho: 0.2}  # innovations with the variance 1
published:
  ml: null
  gibbs: {Intercept: 0.48963, x1: -0.96141, x2: 0.71648, ar1_rho: 0.1043}
