"""The nuisances of censored times, and of gaps between the covariates and the outcome."""
