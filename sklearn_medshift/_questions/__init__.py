"""What can be asked of a fit, with one file for each question.

Start with `analysis.py`, which chooses the engine and holds what it found. `answer.py` finishes the
first answer, and every other question starts from the `Analysis` in one of three ways. It
averages the `Estimates` anew (`subgroups.py`), names other means in an `Estimand` (`paths.py`), or
fits another outcome (`outcomes.py`).
"""
