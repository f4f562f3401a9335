"""The result of a run, as data, JSON and HTML."""
