"""Every measured figure of the manual. `python -m benchmarks --help` tells how to repeat them."""
