"""All of INT8."""
