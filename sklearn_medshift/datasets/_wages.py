"""A panel of young men's wages."""

from importlib.resources import files

import pandas as pd
from sklearn.utils import Bunch


def load_wages() -> Bunch:
    """Load eight yearly records of 545 young men, from the National Longitudinal Survey of Youth.

    The data illustrate `LongitudinalMediation`; estimates from them are no economic finding.

    Returns
    -------
    Bunch
        ``frame``, with one row for each man and year, as `to_wide` takes it; and ``DESCR``, with
        the variables, source and licence.

    Examples
    --------
    >>> load_wages().frame.shape
    (4360, 10)
    """
    folder = files("sklearn_medshift.datasets") / "data"
    with (folder / "wages.csv").open() as table:
        frame = pd.read_csv(table, dtype={"occupation": "category"})
    return Bunch(frame=frame, DESCR=(folder / "wages.txt").read_text(encoding="utf-8"))
