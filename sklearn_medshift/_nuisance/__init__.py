"""Conditional laws and cross-fitting: the only place where nuisances are fitted."""
