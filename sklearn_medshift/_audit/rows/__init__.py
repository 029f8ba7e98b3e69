"""Checks of whether a set of rows can bear a question. They need only its `Census`."""
