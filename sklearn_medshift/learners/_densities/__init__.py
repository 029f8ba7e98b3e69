"""Conditional densities, from a regressor or from a classifier."""
