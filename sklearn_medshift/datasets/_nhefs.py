"""The NHEFS extract."""

from importlib.resources import files

import pandas as pd
from sklearn.utils import Bunch

_HABITS = ["smokeintensity", "smokeyrs", "exercise", "active"]


def load_nhefs() -> Bunch:
    """Load 1,533 smokers from the NHANES I Epidemiologic Follow-up Study.

    The data illustrate the method; estimates from them are no medical finding.

    Returns
    -------
    Bunch
        ``data``; ``target``, death by 1992; ``roles``, keyword arguments for the estimators; and
        ``DESCR``, with the variables, source, licence and exclusions.

    Examples
    --------
    >>> load_nhefs().roles["mediators"]
    ['sbp', 'dbp']
    """
    folder = files("sklearn_medshift.datasets") / "data"
    with (folder / "nhefs.csv").open() as table:
        data = pd.read_csv(table)
    target = data.pop("death")
    roles = {
        "exposure": "qsmk",
        "intermediate": ["gained_5kg"],
        "mediators": ["sbp", "dbp"],
        "covariates": ["sex", "race", "age", "education", *_HABITS, "wt71"],
    }
    description = (folder / "nhefs.txt").read_text(encoding="utf-8")
    return Bunch(data=data, target=target, roles=roles, DESCR=description)
