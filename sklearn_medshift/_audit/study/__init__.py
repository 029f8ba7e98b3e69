"""Checks that need no fitted learner."""
