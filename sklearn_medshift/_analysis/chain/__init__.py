"""Questions about any number of exposures, answered by chains of regressions."""
