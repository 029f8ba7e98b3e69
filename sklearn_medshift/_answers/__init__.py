"""Finished answers as plain data: all that reports, ratios and pooling need."""
