"""Which ranks and widths meet a goal with the least damage."""
