"""Log-likelihoods of censored Gaussian vectors."""
