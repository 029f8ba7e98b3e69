"""The package's own warning class."""


class PositivityWarning(UserWarning):
    """The data hold little or no information about what the intervention would bring about.

    The estimate then leans on a few rows, or on the outcome model's extrapolation, and its
    interval can be too narrow. ``diagnostics()`` shows the weights behind the warning.
    """
