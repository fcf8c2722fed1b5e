"""Maximum likelihood: the objective, the optimiser, and the errors of the estimates."""
