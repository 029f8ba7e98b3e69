"""Checks of the fitted nuisances and of the estimates."""
