"""Simulators of the likelihood of misreported choices."""
