"""The package's own warning classes."""


class StudyWarning(UserWarning):
    """Something about the data, the roles or the learners may make the numbers wrong.

    The message names the columns, the cause and the cure. ``diagnostics().findings`` lists these
    warnings, and the notes that are not raised.
    """


class PositivityWarning(StudyWarning):
    """The data hold little or no information about what the intervention would bring about.

    The estimate then leans on a few rows, or on the outcome model's extrapolation, and its
    interval can be too narrow. ``diagnostics()`` shows the weights behind the warning.
    """
