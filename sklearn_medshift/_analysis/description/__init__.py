"""Tables that describe a fit: its weights, learners, rows and exposure."""
