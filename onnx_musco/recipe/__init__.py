"""Recipes: how they are applied, and how they are read, from earlier releases' files too."""
