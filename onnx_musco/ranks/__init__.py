"""Rank rules, and the sharing of one budget among layers. Arrays only."""
