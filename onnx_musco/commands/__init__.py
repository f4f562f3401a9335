"""The five commands, as the Python API has them."""
