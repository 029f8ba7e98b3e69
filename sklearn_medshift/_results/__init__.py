"""Finished answers as plain data, with their intervals, their pooling and their files.

Nothing here holds a fitted model. Read `intervals.py` first, for `JointEstimate`, and then
`answer.py`, which adds the contrasts, words and findings that make an `Answer`.
"""
