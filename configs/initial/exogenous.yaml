_value_: exogenous
