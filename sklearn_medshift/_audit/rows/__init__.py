"""Checks of whether any set of rows can bear a question, from the `Evidence` about them."""
