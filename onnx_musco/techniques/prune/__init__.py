"""Find the neurons, heads and channels that can be removed, and remove them."""
