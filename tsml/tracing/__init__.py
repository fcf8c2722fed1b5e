"""The small graph from the parameters to covariances and lag weights, recorded once and replayed without torch."""
