"""The real cohorts that ship with the package."""

from importlib.resources import files

import pandas as pd
from sklearn.utils import Bunch

from .._checks import check_option

_HABITS = ["smokeintensity", "smokeyrs", "exercise", "active"]


def load_nhefs(study: str = "death") -> Bunch:
    """Load 1,533 smokers from the NHANES I Epidemiologic Follow-up Study.

    The data illustrate the method; estimates from them are no medical finding.

    Parameters
    ----------
    study : {"death", "blood_pressure"}, default="death"
        Both have the same rows, and quitting smoking as the exposure. The first asks about death
        by 1992, through blood pressure; the second about diastolic pressure, through weight change.

    Returns
    -------
    Bunch
        ``data``; ``target``; ``roles``, keyword arguments for the estimators; and ``DESCR``, with
        the variables, source, licence and exclusions.

    Examples
    --------
    >>> load_nhefs().roles["mediators"]
    ['sbp', 'dbp']
    >>> nhefs = load_nhefs("blood_pressure")
    >>> nhefs.roles["mediators"], nhefs.target.name
    (['wt82_71'], 'dbp')
    """
    check_option("study", study, ("death", "blood_pressure"))
    rows, description = _read("nhefs")
    covariates = ["sex", "race", "age", "education", *_HABITS, "wt71"]
    if study == "death":
        data, target = rows.drop(columns=["death", "wt82_71"]), rows["death"]
        pathway = {"intermediate": ["gained_5kg"], "mediators": ["sbp", "dbp"]}
    else:
        data, target = rows[["qsmk", "wt82_71", *covariates]].copy(), rows["dbp"]
        pathway = {"mediators": ["wt82_71"]}
    roles = {"exposure": "qsmk", **pathway, "covariates": covariates}
    return Bunch(data=data, target=target, roles=roles, DESCR=description)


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
    frame, description = _read("wages", categories=("occupation",))
    return Bunch(frame=frame, DESCR=description)


def load_pbcseq() -> Bunch:
    """Load the 1,945 clinic visits of 312 patients in a trial for primary biliary cirrhosis.

    The visits fall on any day, some are skipped, and many patients die. The data illustrate
    `to_wide` and `LongitudinalMediation`; estimates from them are no medical finding.

    Returns
    -------
    Bunch
        ``frame``, with one row for each visit; and ``DESCR``, with the variables, the source and
        the table's own licence, which is the LGPL.

    Examples
    --------
    >>> load_pbcseq().frame.shape
    (1945, 12)
    """
    frame, description = _read("pbcseq")
    return Bunch(frame=frame, DESCR=description)


def _read(name: str, categories: tuple[str, ...] = ()) -> tuple[pd.DataFrame, str]:
    """A table that ships with the package, and its description."""
    folder = files("sklearn_medshift.datasets") / "data"
    with (folder / f"{name}.csv").open() as table:
        frame = pd.read_csv(table, dtype=dict.fromkeys(categories, "category"))
    return frame, (folder / f"{name}.txt").read_text(encoding="utf-8")
