"""The ways to make a part of the graph cheaper."""
