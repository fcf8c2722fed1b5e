"""From the user's table to samples and their tensors."""
