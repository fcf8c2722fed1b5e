"""Covariances of the disturbances."""
