"""scikit-learn's face: the parameters, `fit`, and one short method for each question.

Start with `Mediation.fit` in `base.py`. The line of bases is `Answering`, `Mediation`, `OneTime`.
"""
