name: barslund_1
description: Barslund's Table 1, five goods, base correlations and 200 households
units: 200
regressors:
  lnp1: {process: normal, fixed: true}
  lnp2: {process: normal, fixed: true}
  lnp3: {process: normal, fixed: true}
  lnp4: {process: normal, fixed: true}
  lnp5: {process: normal, fixed: true}
  lnx: {process: normal, fixed: true}
outcomes: [s1, s2, s3, s4, s5]
model:
  _target_: tsml.AlmostIdealDemand
  shares: [s1, s2, s3, s4, s5]
  log_prices: [lnp1, lnp2, lnp3, lnp4, lnp5]
  log_expenditure: lnx
  negative_residual: true  # the errors are large enough for four shares to exceed 1
truth:
  "s1:lnp1": -0.06
  "s1:lnp2": -0.03
  "s1:lnp3": 0.05
  "s1:lnp4": 0.02  # as in the paper's results; its design table's 0.20 breaks adding-up
  "s2:lnp2": -0.01
  "s2:lnp3": 0.02
  "s2:lnp4": 0.01
  "s3:lnp3": -0.03
  "s3:lnp4": -0.02
  "s4:lnp4": 0.01
  "var(s1)": 0.36
  "var(s2)": 0.25
  "var(s3)": 0.16
  "var(s4)": 0.09
  "corr(s1,s2)": -0.2
  "corr(s1,s3)": -0.15
  "corr(s1,s4)": -0.08
  "corr(s2,s3)": -0.15
  "corr(s2,s4)": -0.07
  "corr(s3,s4)": -0.1
  "s1:Intercept": 0.3
  "s2:Intercept": 0.25
  "s3:Intercept": 0.05
  "s4:Intercept": 0.1
  "s1:lnx": -0.025
  "s2:lnx": 0.03
  "s3:lnx": -0.01
  "s4:lnx": 0.02
derived:
  "sd(s1)": sqrt(`var(s1)`)
  "sd(s2)": sqrt(`var(s2)`)
  "sd(s3)": sqrt(`var(s3)`)
  "sd(s4)": sqrt(`var(s4)`)
estimators:
  sml:
    simulator: {_target_: tsml.GHK, draws: 84, sequence: halton, antithetic: true}
  pairwise: {simulator: pairwise}
  marginal: {simulator: marginal}
  uncensored:
    model:
      _target_: tsml.AlmostIdealDemand
      shares: [s1, s2, s3, s4, s5]
      log_prices: [lnp1, lnp2, lnp3, lnp4, lnp5]
      log_expenditure: lnx
      negative_residual: true
      censored: false
# From the paper's percentage deviations and mean squared errors.
published:
  sml:
    "s1:lnp1": {mean: -0.058338, rmse: 0.039623}
    "s1:lnp2": {mean: -0.031716, rmse: 0.027240}
    "s1:lnp3": {mean: 0.049890, rmse: 0.023601}
    "s1:lnp4": {mean: 0.020486, rmse: 0.018385}
    "s2:lnp2": {mean: -0.008981, rmse: 0.032863}
    "s2:lnp3": {mean: 0.020964, rmse: 0.021772}
    "s2:lnp4": {mean: 0.009012, rmse: 0.017059}
    "s3:lnp3": {mean: -0.031077, rmse: 0.027276}
    "s3:lnp4": {mean: -0.020120, rmse: 0.017117}
    "s4:lnp4": {mean: 0.010135, rmse: 0.018055}
    "sd(s1)": {mean: 0.594660, rmse: 0.040927}
    "sd(s2)": {mean: 0.493400, rmse: 0.033317}
    "sd(s3)": {mean: 0.393440, rmse: 0.029950}
    "sd(s4)": {mean: 0.295650, rmse: 0.020273}
    "corr(s1,s2)": {mean: -0.198140, rmse: 0.074900}
    "corr(s1,s3)": {mean: -0.146580, rmse: 0.081480}
    "corr(s1,s4)": {mean: -0.082336, rmse: 0.083618}
    "corr(s2,s3)": {mean: -0.150870, rmse: 0.080393}
    "corr(s2,s4)": {mean: -0.068607, rmse: 0.076636}
    "corr(s3,s4)": {mean: -0.096190, rmse: 0.083175}
    "s1:Intercept": {mean: 0.297540, rmse: 0.046476}
    "s2:Intercept": {mean: 0.252025, rmse: 0.038039}
    "s3:Intercept": {mean: 0.049180, rmse: 0.032665}
    "s4:Intercept": {mean: 0.101450, rmse: 0.024269}
    "s1:lnx": {mean: -0.022663, rmse: 0.041677}
    "s2:lnx": {mean: 0.030255, rmse: 0.036056}
    "s3:lnx": {mean: -0.010963, rmse: 0.029665}
    "s4:lnx": {mean: 0.021336, rmse: 0.021000}
  pairwise:
    "s1:lnp1": {mean: -0.058350, rmse: 0.039837}
    "s1:lnp2": {mean: -0.031674, rmse: 0.027258}
    "s1:lnp3": {mean: 0.049955, rmse: 0.023685}
    "s1:lnp4": {mean: 0.020568, rmse: 0.018221}
    "s2:lnp2": {mean: -0.009093, rmse: 0.033000}
    "s2:lnp3": {mean: 0.020876, rmse: 0.021840}
    "s2:lnp4": {mean: 0.009039, rmse: 0.017029}
    "s3:lnp3": {mean: -0.030927, rmse: 0.027258}
    "s3:lnp4": {mean: -0.020106, rmse: 0.017000}
    "s4:lnp4": {mean: 0.010140, rmse: 0.018000}
    "sd(s1)": {mean: 0.594420, rmse: 0.040804}
    "sd(s2)": {mean: 0.493300, rmse: 0.033317}
    "sd(s3)": {mean: 0.393400, rmse: 0.030000}
    "sd(s4)": {mean: 0.295650, rmse: 0.020199}
    "corr(s1,s2)": {mean: -0.197000, rmse: 0.074766}
    "corr(s1,s3)": {mean: -0.145575, rmse: 0.080753}
    "corr(s1,s4)": {mean: -0.081896, rmse: 0.083036}
    "corr(s2,s3)": {mean: -0.149655, rmse: 0.079956}
    "corr(s2,s4)": {mean: -0.068418, rmse: 0.076400}
    "corr(s3,s4)": {mean: -0.095550, rmse: 0.082777}
    "s1:Intercept": {mean: 0.297600, rmse: 0.046411}
    "s2:Intercept": {mean: 0.252000, rmse: 0.038026}
    "s3:Intercept": {mean: 0.049205, rmse: 0.032757}
    "s4:Intercept": {mean: 0.101460, rmse: 0.024228}
    "s1:lnx": {mean: -0.022745, rmse: 0.041857}
    "s2:lnx": {mean: 0.030186, rmse: 0.036069}
    "s3:lnx": {mean: -0.011050, rmse: 0.029665}
    "s4:lnx": {mean: 0.021294, rmse: 0.021000}
  marginal:
    "s1:lnp1": {mean: -0.058350, rmse: 0.040012}
    "s1:lnp2": {mean: -0.031641, rmse: 0.027313}
    "s1:lnp3": {mean: 0.049990, rmse: 0.023749}
    "s1:lnp4": {mean: 0.020616, rmse: 0.018193}
    "s2:lnp2": {mean: -0.009137, rmse: 0.033136}
    "s2:lnp3": {mean: 0.020848, rmse: 0.021932}
    "s2:lnp4": {mean: 0.009047, rmse: 0.017059}
    "s3:lnp3": {mean: -0.030849, rmse: 0.027350}
    "s3:lnp4": {mean: -0.020122, rmse: 0.016971}
    "s4:lnp4": {mean: 0.010150, rmse: 0.018000}
    "sd(s1)": {mean: 0.594360, rmse: 0.040768}
    "sd(s2)": {mean: 0.493300, rmse: 0.033332}
    "sd(s3)": {mean: 0.393400, rmse: 0.030033}
    "sd(s4)": {mean: 0.295680, rmse: 0.020174}
    "s1:Intercept": {mean: 0.297630, rmse: 0.046379}
    "s2:Intercept": {mean: 0.252000, rmse: 0.038039}
    "s3:Intercept": {mean: 0.049210, rmse: 0.032802}
    "s4:Intercept": {mean: 0.101460, rmse: 0.024228}
    "s1:lnx": {mean: -0.022783, rmse: 0.041917}
    "s2:lnx": {mean: 0.030168, rmse: 0.036069}
    "s3:lnx": {mean: -0.011086, rmse: 0.029682}
    "s4:lnx": {mean: 0.021280, rmse: 0.021024}
  uncensored:
    "s1:lnp1": {mean: -0.040884, rmse: 0.033466}
    "s1:lnp2": {mean: -0.019497, rmse: 0.021703}
    "s1:lnp3": {mean: 0.027105, rmse: 0.026907}
    "s1:lnp4": {mean: 0.014620, rmse: 0.013342}
    "s2:lnp2": {mean: -0.002192, rmse: 0.025456}
    "s2:lnp3": {mean: 0.013036, rmse: 0.014967}
    "s2:lnp4": {mean: 0.007799, rmse: 0.011832}
    "s3:lnp3": {mean: -0.018669, rmse: 0.019494}
    "s3:lnp4": {mean: -0.011334, rmse: 0.013748}
    "s4:lnp4": {mean: 0.007584, rmse: 0.012042}
    "sd(s1)": {mean: 0.441960, rmse: 0.159956}
    "sd(s2)": {mean: 0.368500, rmse: 0.133139}
    "sd(s3)": {mean: 0.245360, rmse: 0.155512}
    "sd(s4)": {mean: 0.205230, rmse: 0.095567}
    "corr(s1,s2)": {mean: -0.165940, rmse: 0.073634}
    "corr(s1,s3)": {mean: -0.111585, rmse: 0.076544}
    "corr(s1,s4)": {mean: -0.067888, rmse: 0.073096}
    "corr(s2,s3)": {mean: -0.117585, rmse: 0.070972}
    "corr(s2,s4)": {mean: -0.057806, rmse: 0.068418}
    "corr(s3,s4)": {mean: -0.074080, rmse: 0.075313}
    "s1:Intercept": {mean: 0.420210, rmse: 0.124306}
    "s2:Intercept": {mean: 0.351875, rmse: 0.105281}
    "s3:Intercept": {mean: 0.187365, rmse: 0.138376}
    "s4:Intercept": {mean: 0.178760, rmse: 0.080225}
    "s1:lnx": {mean: -0.015592, rmse: 0.030332}
    "s2:lnx": {mean: 0.020445, rmse: 0.027550}
    "s3:lnx": {mean: -0.005234, rmse: 0.017263}
    "s4:lnx": {mean: 0.013772, rmse: 0.014967}
