"""The nuisances of one fold: what each is given, and how it is fitted."""
