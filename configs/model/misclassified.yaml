_target_: tsml.MisclassifiedProbit
misreporting: unbiased  # or constant
first_period: null  # when the process starts: a time or a column; by default each unit's first row
impute: null  # regressors that may be missing, as in model.impute=[income]
