"""Models: an outcome, errors, lags and initial conditions on a table."""
