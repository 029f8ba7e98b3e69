"""Checks of the columns of a study that has several visits."""
