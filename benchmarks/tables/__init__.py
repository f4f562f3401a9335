"""A module for each table of docs/benchmarks.md.

Its `ROWS` maps a row's name to a function without arguments that measures it, and returns a dict.
"""
