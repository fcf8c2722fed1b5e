_target_: tsml.IntervalRegression
