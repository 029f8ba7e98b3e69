"""From nuisance tables to means and their influence values: arrays in, arrays out."""
