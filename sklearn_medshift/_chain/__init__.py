"""The second engine: a mean as a chain of regressions, from the outcome back to the baseline."""
