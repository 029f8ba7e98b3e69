"""What can be asked of a fit, with one file for each question.

Start with `analysis.py`, which chooses the engine and holds what it found. `answer.py` finishes the
first answer, and every other question is a function of an `Analysis`.
"""
