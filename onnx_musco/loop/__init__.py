"""From a goal to runs of the MUSCO loop."""
