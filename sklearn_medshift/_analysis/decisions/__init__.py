"""Whom to intervene on: each row's gain, a ranking by it, and a tree of rules."""
