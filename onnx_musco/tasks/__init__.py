"""What a model's outputs mean: every score, its interval and its limits."""
