"""Every reason to distrust a number, by subject.

A check is one function that yields `Finding`s. Start with `checks.py`, which lists them by what
they are given, and runs them.
"""
