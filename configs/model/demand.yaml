_target_: tsml.AlmostIdealDemand
shares: null  # [food,fuel,other], with the residual good last
log_prices: null
log_expenditure: null
demographics: null  # columns, or a formula such as "size + C(region)"
price_index: translog  # or stone, or mean_stone
alpha0: 0
quadratic: false
homogeneity: true
symmetry: null  # by default, as homogeneity
restrictions: null
censored: true
negative_residual: false
