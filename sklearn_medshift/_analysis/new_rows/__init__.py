"""Estimates and predictions for rows that were not in the fit."""
