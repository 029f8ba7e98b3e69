"""From X and y to checked arrays by role: the only place that reads the user's data."""
