"""Load a model, find its layers, write chains, count costs, and save."""
