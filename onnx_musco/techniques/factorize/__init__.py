"""Low-rank factorization: a layer becomes a chain of thinner ones."""
