"""Backward graphs, and each operator's gradient rule."""
