"""Tensor decompositions and their fit to data. Arrays only."""
