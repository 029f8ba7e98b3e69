"""A finished answer, to keep, send and pool."""

import copy
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from .._audit.questions import check_imputations
from .._checks import check_alpha
from .._estimation.means import require_influence
from .._results.answer import Answer
from .._results.files import read_file, write_file
from .._results.finding import Finding, findings_table, warn
from .._results.layout import result_in, result_out
from .._results.pooling import check_same_question, pooled_answer
from .answering import Answering


class Result(Answering):
    """The answer of a fit, with no rows and no models. It is made by ``result``, `load` or `pool`.

    Attributes
    ----------
    effects_, means_ : DataFrame
        As the estimator's.
    findings : DataFrame
        As that of ``diagnostics()``, less any sentence that quotes a row.
    study : dict
        What a reader needs to repeat the study: its ``question``, ``design``, ``parameters``,
        ``counts``, ``fit`` (with the seed) and ``versions``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = InterventionalMediation(**study.roles, n_repeats=1, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.json")
    ...     model.fit(study.data, study.target).result().save(path)
    ...     result = Result.load(path)
    >>> result.effects_.equals(model.effects_), result.study["counts"]["rows"]
    (True, 500)
    """

    def __init__(self, answer: Answer, accepted: list[str], study: dict[str, Any]) -> None:
        self._answer, self._accepted, self._study = answer, accepted, study
        self.effects_: pd.DataFrame = answer.effects.table()
        self.means_: pd.DataFrame = answer.means_table()
        self.findings: pd.DataFrame = findings_table(answer.findings)
        self.study = copy.deepcopy(study)

    def _answered(self, alpha: float, *, with_shares: bool = False) -> Answer:
        check_alpha(alpha)
        return self._answer

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
        return warn(findings, self._accepted)

    def _content(self) -> Any:
        return result_out(self._answer, self._accepted, self._study)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self._content() == other._content()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, which every later release opens. A failed write leaves the old file."""
        write_file(path, "result", self._content())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Open what `save` wrote. No code in the file is run.

        A file that is damaged, of another kind or from a newer release raises a ValueError.
        """

        def build(content: Any) -> Result:
            result = cls(*result_in(content))
            result.summary()  # so that parts which do not fit together are found now
            return result

        return read_file(path, "result", build)

    @classmethod
    def pool(cls, results: Iterable["Result | str | os.PathLike[str]"]) -> "Result":
        """One result from those of several imputations, by Rubin's rules.

        Parameters
        ----------
        results : list of Result, or of their files
            One for each imputation of the same rows, all of the same question.

        Returns
        -------
        Result
            Its tables also have ``degrees_of_freedom`` and ``fraction_missing``. Ratios are pooled
            on the log scale, and the proportion mediated is the ratio of the pooled effects.
        """
        if isinstance(results, str) or not isinstance(results, Iterable):
            raise TypeError(f"results must be a list of results; got {type(results).__name__}.")
        own = [cls.load(x) if isinstance(x, str | os.PathLike) else x for x in results]
        for position, each in enumerate(own):
            if not isinstance(each, Result):
                raise TypeError(
                    f"results[{position}] is a {type(each).__name__}. Pass what a fitted model's "
                    "result() returns, or the file that it was saved in."
                )
            if len(each._answer.means.imputations) > 1:
                raise ValueError(
                    f"results[{position}] is already pooled. Pool every imputation's own result."
                )
        studies = [each._study for each in own]
        require_poolable(studies, "results")
        answer, first = pooled_answer([each._answer for each in own]), studies[0]
        found = own[0]._warn(check_imputations(studies))
        warnings = [*answer.warnings, *(each.as_warning for each in found if each.serious)]
        study = first | {
            "counts": first["counts"] | {"imputations": len(own)},
            "fit": {name: [each["fit"][name] for each in studies] for name in first["fit"]},
        }
        answer = replace(answer, findings=answer.findings + found, warnings=warnings)
        return cls(answer, own[0]._accepted, study)


def require_poolable(studies: list[dict[str, Any]], given: str) -> None:
    check_same_question(studies, given)
    for study in studies:
        require_influence(study["parameters"]["method"], "pool")
