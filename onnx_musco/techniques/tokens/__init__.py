"""Compute fewer tokens: only the one that is read, or similar ones merged."""
