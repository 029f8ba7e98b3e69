"""One file for each question that a fit can answer."""
