"""Conditional laws and cross-fitting: the only place where learners are fitted."""
