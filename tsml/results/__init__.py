"""What a fit gives: estimates, their summary, and saving."""
