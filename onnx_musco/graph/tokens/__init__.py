"""Merge similar tokens of a vision transformer, so that later blocks have fewer to compute."""
