"""The package's own warning classes."""


class StudyWarning(UserWarning):
    """Something about the data, the roles or the learners may make the numbers wrong.

    The message names the columns, the cause and the cure. ``diagnostics().findings`` lists these
    warnings, and the notes that are not raised.

    Attributes
    ----------
    kind : str
        The kind of finding, with which the message ends. Once you have looked into it, list it in
        the estimator's ``accepted_findings``.

    Examples
    --------
    >>> import warnings
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 300, random_state=0)
    >>> X = study.data.assign(untreated=1 - study.data["A"])
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", StudyWarning)
    ...     try:
    ...         InterventionalMediation(exposure="A", mediators="Z1").fit(X, study.target)
    ...     except StudyWarning as warning:
    ...         print(str(warning).partition(":")[0])
    The covariate 'untreated' and the exposure 'A' are one thing in two forms
    """

    kind: str


class PositivityWarning(StudyWarning):
    """The data hold little or no information about what the intervention would bring about.

    The estimate then leans on a few rows, or on the outcome model's extrapolation, and its
    interval can be too narrow. ``diagnostics()`` shows the weights behind the warning.

    Examples
    --------
    >>> import warnings
    >>> from sklearn_medshift import MTPShift, StochasticInterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study, too_far = make_mediation("dose", 300, random_state=0), MTPShift(10, None, None)
    >>> model = StochasticInterventionalMediation(too_far, **study.roles, n_repeats=1)
    >>> with warnings.catch_warnings(record=True) as raised:
    ...     warnings.simplefilter("always")
    ...     _ = model.fit(study.data, study.target)
    >>> PositivityWarning in {warning.category for warning in raised}
    True
    """
