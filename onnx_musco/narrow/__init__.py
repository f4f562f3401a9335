"""The mathematics of removing channels. Arrays only."""
