"""Sessions, providers, timing and scoring."""
