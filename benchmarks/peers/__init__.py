"""The free alternatives, each at its best settings."""
