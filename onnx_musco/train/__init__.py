"""Gradient graphs, losses, the optimizer and the back ends."""
