"""What a fit asks: its means, the contrasts of them that are its effects, and their words.

Start with `base.py`. Each other file is the estimand of one estimator.
"""
