"""Dynamic probit with misreported choices (Keane and Sauer)."""
