"""Intervals, bands, tests and projections. This layer knows only influence values."""
