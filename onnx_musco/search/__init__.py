"""From a goal to the winning recipe."""
