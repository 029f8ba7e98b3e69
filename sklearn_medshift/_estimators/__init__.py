"""scikit-learn's face: the parameters, `fit`, and one short method for each question.

Start with `Mediation.fit` in `base.py`. `Mediation` inherits its tables from `Answering`, in
`result.py`, and `OneTime` adds the questions that need a study of one time. An `Inquiry` carries
out those that fit more. `ConditionalEffects` and `PolicyTree` wrap any estimator, by way of
`wrappers.py`. `nested.py` lets a search reach into the lists of `LongitudinalMediation`.
"""
