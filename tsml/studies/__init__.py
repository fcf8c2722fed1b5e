"""Monte Carlo studies: designs, the runner and its tables."""
