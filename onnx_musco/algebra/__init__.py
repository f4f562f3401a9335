"""Decompositions, rank estimates, elimination and the knapsack, on arrays only."""
