"""What both engines use: folds, learners, conditional laws, censoring, gaps and weights.

Start with `engine.py`, which says what an engine is asked, and `record.py`, which is its answer.
"""
