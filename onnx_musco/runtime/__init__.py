"""Sessions, providers, timing and the machine."""
