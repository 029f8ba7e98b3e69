"""Every reason to distrust a number, by subject.

A check is one function that yields `Finding`s. Start with `checks.py`, which lists the checks of a
fit by what they are given, and runs them. The estimators call those in `new_rows.py` and
`questions.py` directly. One check, `check_direction`, is in `_results/answer.py`, because a saved
curve needs it and has no fit.
"""
