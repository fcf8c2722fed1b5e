defaults: [barslund_1, _self_]
name: barslund_4
description: Barslund's Table 4, five goods, doubled correlations and 200 households
truth:
  "corr(s1,s2)": -0.4
  "corr(s1,s3)": -0.3
  "corr(s1,s4)": -0.16
  "corr(s2,s3)": -0.3
  "corr(s2,s4)": -0.14
  "corr(s3,s4)": -0.2
# From the paper's percentage deviations and mean squared errors.
published:
  sml:
    "s1:lnp1": {mean: -0.058424, rmse: 0.040231}
    "s1:lnp2": {mean: -0.031561, rmse: 0.028174}
    "s1:lnp3": {mean: 0.049577, rmse: 0.024050}
    "s1:lnp4": {mean: 0.020446, rmse: 0.018396}
    "s2:lnp2": {mean: -0.008309, rmse: 0.033651}
    "s2:lnp3": {mean: 0.021120, rmse: 0.022370}
    "s2:lnp4": {mean: 0.008908, rmse: 0.017384}
    "s3:lnp3": {mean: -0.031033, rmse: 0.028032}
    "s3:lnp4": {mean: -0.019791, rmse: 0.017208}
    "s4:lnp4": {mean: 0.010355, rmse: 0.018477}
    "sd(s1)": {mean: 0.595212, rmse: 0.040694}
    "sd(s2)": {mean: 0.492390, rmse: 0.033739}
    "sd(s3)": {mean: 0.392852, rmse: 0.029888}
    "sd(s4)": {mean: 0.294822, rmse: 0.020110}
    "corr(s1,s2)": {mean: -0.400072, rmse: 0.065188}
    "corr(s1,s3)": {mean: -0.298545, rmse: 0.073660}
    "corr(s1,s4)": {mean: -0.165024, rmse: 0.081581}
    "corr(s2,s3)": {mean: -0.301260, rmse: 0.075255}
    "corr(s2,s4)": {mean: -0.137557, rmse: 0.074713}
    "corr(s3,s4)": {mean: -0.196634, rmse: 0.079130}
    "s1:Intercept": {mean: 0.297423, rmse: 0.046634}
    "s2:Intercept": {mean: 0.253200, rmse: 0.037881}
    "s3:Intercept": {mean: 0.049417, rmse: 0.032668}
    "s4:Intercept": {mean: 0.101599, rmse: 0.023352}
    "s1:lnx": {mean: -0.022768, rmse: 0.041487}
    "s2:lnx": {mean: 0.030337, rmse: 0.035473}
    "s3:lnx": {mean: -0.011297, rmse: 0.030450}
    "s4:lnx": {mean: 0.021282, rmse: 0.021166}
  pairwise:
    "s1:lnp1": {mean: -0.058259, rmse: 0.041138}
    "s1:lnp2": {mean: -0.031634, rmse: 0.028335}
    "s1:lnp3": {mean: 0.049624, rmse: 0.024421}
    "s1:lnp4": {mean: 0.020461, rmse: 0.018344}
    "s2:lnp2": {mean: -0.008674, rmse: 0.034389}
    "s2:lnp3": {mean: 0.021076, rmse: 0.022625}
    "s2:lnp4": {mean: 0.008947, rmse: 0.017595}
    "s3:lnp3": {mean: -0.030814, rmse: 0.028406}
    "s3:lnp4": {mean: -0.019768, rmse: 0.017271}
    "s4:lnp4": {mean: 0.010472, rmse: 0.018447}
    "sd(s1)": {mean: 0.594120, rmse: 0.040727}
    "sd(s2)": {mean: 0.492270, rmse: 0.033782}
    "sd(s3)": {mean: 0.392636, rmse: 0.030491}
    "sd(s4)": {mean: 0.294834, rmse: 0.020177}
    "corr(s1,s2)": {mean: -0.397820, rmse: 0.065792}
    "corr(s1,s3)": {mean: -0.296184, rmse: 0.074390}
    "corr(s1,s4)": {mean: -0.163883, rmse: 0.081333}
    "corr(s2,s3)": {mean: -0.298386, rmse: 0.075978}
    "corr(s2,s4)": {mean: -0.138198, rmse: 0.075527}
    "corr(s3,s4)": {mean: -0.195110, rmse: 0.079543}
    "s1:Intercept": {mean: 0.297735, rmse: 0.046533}
    "s2:Intercept": {mean: 0.252953, rmse: 0.038054}
    "s3:Intercept": {mean: 0.049390, rmse: 0.032998}
    "s4:Intercept": {mean: 0.101584, rmse: 0.023429}
    "s1:lnx": {mean: -0.022823, rmse: 0.041945}
    "s2:lnx": {mean: 0.030087, rmse: 0.035752}
    "s3:lnx": {mean: -0.011536, rmse: 0.030548}
    "s4:lnx": {mean: 0.021184, rmse: 0.021265}
  marginal:
    "s1:lnp1": {mean: -0.058159, rmse: 0.041651}
    "s1:lnp2": {mean: -0.031603, rmse: 0.028494}
    "s1:lnp3": {mean: 0.049656, rmse: 0.024568}
    "s1:lnp4": {mean: 0.020508, rmse: 0.018401}
    "s2:lnp2": {mean: -0.008803, rmse: 0.034933}
    "s2:lnp3": {mean: 0.021055, rmse: 0.022852}
    "s2:lnp4": {mean: 0.008965, rmse: 0.017683}
    "s3:lnp3": {mean: -0.030743, rmse: 0.028683}
    "s3:lnp4": {mean: -0.019814, rmse: 0.017286}
    "s4:lnp4": {mean: 0.010503, rmse: 0.018461}
    "sd(s1)": {mean: 0.594006, rmse: 0.040801}
    "sd(s2)": {mean: 0.492325, rmse: 0.033847}
    "sd(s3)": {mean: 0.392700, rmse: 0.030656}
    "sd(s4)": {mean: 0.294855, rmse: 0.020197}
    "s1:Intercept": {mean: 0.297771, rmse: 0.046534}
    "s2:Intercept": {mean: 0.252893, rmse: 0.038096}
    "s3:Intercept": {mean: 0.049347, rmse: 0.033109}
    "s4:Intercept": {mean: 0.101580, rmse: 0.023450}
    "s1:lnx": {mean: -0.022888, rmse: 0.042103}
    "s2:lnx": {mean: 0.030062, rmse: 0.035879}
    "s3:lnx": {mean: -0.011609, rmse: 0.030645}
    "s4:lnx": {mean: 0.021181, rmse: 0.021303}
  uncensored: null
