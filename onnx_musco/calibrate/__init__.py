"""Activation statistics, and the fit of one layer after another to them."""
