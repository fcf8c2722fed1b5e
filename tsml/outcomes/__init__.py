"""Censoring rules: from recorded values to bounds on the latent outcome, and back."""
