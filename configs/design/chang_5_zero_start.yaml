defaults:
  - chang_5
  - _self_

name: chang_5_zero_start
description: Chang's Table 5, with AR(1) errors that start at zero but are fitted as stationary
errors: {stationary: false}
estimators:
  linear:
    errors: {_target_: tsml.studies.chang.UnitVarianceErrors}
  published:
    errors: {_target_: tsml.studies.chang.UnitVarianceErrors}
  default:
    errors: {_target_: tsml.studies.chang.UnitVarianceErrors}
