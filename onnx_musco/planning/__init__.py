"""Which layers to factorize, by which method, and to which ranks."""
