"""A finished answer: the tables that it gives, and how it is kept, sent and pooled."""

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from .._audit.effects import check_overall
from .._audit.questions import check_imputations, check_proportion, check_scale
from .._checks import check_alpha
from .._crossfit.means import require_influence
from .._reporting.paper import PaperTable, paper_table
from .._reporting.summary import Summary
from .._results.answer import Answer
from .._results.comparison import Asked, check_same_question
from .._results.family import by_member, effects_table
from .._results.files import read_file, write_file
from .._results.finding import Finding, findings_table, warn
from .._results.layout import result_in, result_out
from .._results.pooling import pooled_answer
from .._runtime.callers import warn_user


class Answering:
    """The questions that need only a finished answer, which a fitted model and a `Result` share."""

    def _answered(self, alpha: float, *, with_shares: bool = False) -> Answer:
        """Check `alpha`, and return the answer.

        `with_shares` asks that it also hold what the proportion mediated needs.
        """
        raise NotImplementedError

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
        """Warn of each serious finding that the user has not accepted, and return them all."""
        raise NotImplementedError

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report: the answer in words, the fit's warnings, then tables and definitions.

        It prints as text, shows as HTML in a notebook, and ``.plot()`` draws a forest plot.
        """
        return Summary(self._answered(alpha), alpha)

    def effects_table(self, scale: str = "difference", alpha: float = 0.05) -> pd.DataFrame:
        """``effects_`` at any level, or as ratios of the same means.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            A ratio needs positive means, and an odds ratio an outcome between 0 and 1. On both,
            direct times indirect is the total, and ``std_error`` is that of the logarithm.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            For two levels, ratios also have ``e_value`` and ``e_value_ci``: those of the risk
            ratio, and of its interval's limit nearer to 1. They are NaN unless the outcome is a
            risk, a count or a rate.
        """
        answer = self._answered(alpha)
        table = effects_table(answer, scale, alpha)
        self._warn(check_scale(answer, table, scale))
        return table

    def overall_effect(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ordinary total effect, and its difference from ``total``.

        It is the change that would really be seen. They differ only with intermediate confounders.

        Returns
        -------
        DataFrame
            Rows ``overall`` and ``gap``, with the columns of ``effects_``. The result of paths or
            of a controlled effect has no ``total``, and so no ``gap``.
        """
        answer = self._answered(alpha)
        if answer.last_level is not None:
            warn_user(
                "This result compares several levels, and this is the overall effect of the last "
                f"alone, {answer.last_level}. For another, fit the model with that "
                "level as `treated`."
            )
        self._warn(check_overall(answer))
        return by_member(answer, lambda member: member.overall_table(alpha))

    def proportion_mediated(self, alpha: float = 0.05) -> pd.Series:
        """The indirect effect over the total, with Fieller's interval.

        It lies outside [0, 1] when the direct and indirect effects have opposite signs. For a
        stochastic intervention it is taken with ``baseline="null"``.

        Returns
        -------
        Series
            ``estimate``, ``std_error``, ``ci_lower`` and ``ci_upper``. If the total effect cannot
            be told from zero at level ``alpha``, all are NaN and a warning says so.
        """
        proportion = self._answered(alpha, with_shares=True).proportion_mediated(alpha)
        self._warn(check_proportion(proportion, alpha))
        return proportion

    def paper_table(
        self, scales: Sequence[str] = ("difference",), alpha: float = 0.05
    ) -> PaperTable:
        """The effects and their intervals as rounded text, with a column for each scale.

        Parameters
        ----------
        scales : list of {"difference", "ratio", "odds_ratio"}, default=("difference",)
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            Its ``to_markdown``, ``to_latex`` and ``to_excel`` keep the labels as text.
        """
        answer, scales = self._answered(alpha), [scales] if isinstance(scales, str) else scales
        if not isinstance(scales, list | tuple) or not scales:
            raise ValueError(f'scales must list scales, as ["difference"] does; got {scales!r}.')
        tables = [self.effects_table(scale, alpha) for scale in scales]
        return paper_table(answer, dict(zip(scales, tables, strict=True)), alpha)


class Result(Answering):
    """The answer of a fit, with no rows and no models. It is made by ``result``, `load` or `pool`.

    Attributes
    ----------
    effects_, means_ : DataFrame
        The estimator's tables of these names.
    findings : DataFrame
        The table ``diagnostics().findings``, less any sentence that quotes a row.
    study : dict
        What a reader needs to repeat the study: its ``question``, ``design``, ``parameters``,
        ``counts``, ``fit`` (with the seed), ``versions``, and the ``moves`` of any policy of yours.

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
        self.effects_: pd.DataFrame = effects_table(answer, "difference", 0.05)
        self.means_: pd.DataFrame = by_member(answer, Answer.means_table)
        self.findings: pd.DataFrame = findings_table(answer.findings)
        self.study = copy.deepcopy(study)

    def _answered(self, alpha: float, *, with_shares: bool = False) -> Answer:
        check_alpha(alpha)
        return self._answer

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
        return warn(findings, self._accepted)

    @property
    def _asked(self) -> Asked:
        return Asked(self._study, self._answer)

    def _content(self) -> Any:
        return result_out(self._answer, self._accepted, self._study)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self._content() == other._content()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON that later releases open.

        A failed write leaves the old file as it was, and a read-only file is refused.
        """
        write_file(path, "result", self._content())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Open what `save` wrote. No code in the file is run.

        A file that is damaged, of another kind or from a newer release raises a ValueError.
        """

        def build(content: Any) -> Result:
            result = cls(*result_in(content))
            result.summary()  # This finds parts that do not fit together.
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
        loaded = [
            cls.load(item) if isinstance(item, str | os.PathLike) else item for item in results
        ]
        for position, result in enumerate(loaded):
            if not isinstance(result, Result):
                raise TypeError(
                    f"results[{position}] is a {type(result).__name__}. Pass what a fitted model's "
                    "result() returns, or the file that it was saved in."
                )
            if len(result._answer.means.imputations) > 1:
                raise ValueError(
                    f"results[{position}] is already pooled. Pool every imputation's own result."
                )
        studies = [result._study for result in loaded]
        require_poolable([result._asked for result in loaded], "results")
        answer, first = pooled_answer([result._answer for result in loaded]), studies[0]
        findings = loaded[0]._warn(check_imputations(studies))
        warnings = [
            *answer.warnings,
            *(finding.as_warning for finding in findings if finding.serious),
        ]
        study = first | {
            "counts": first["counts"] | {"imputations": len(loaded)},
            "fit": {name: [part["fit"][name] for part in studies] for name in first["fit"]},
        }
        answer = replace(answer, findings=answer.findings + findings, warnings=warnings)
        return cls(answer, loaded[0]._accepted, study)


def result_of(answer: Answer, accepted: list[str], provenance: dict[str, Any]) -> Result:
    """The `Result` of a fit's answer, or of the answer to a further question."""
    # Made from what a file would hold, it cannot differ from one that is loaded.
    return Result(*result_in(result_out(answer.without_rows(), sorted(accepted), provenance)))


def require_poolable(fits: list[Asked], given: str) -> None:
    """Refuse fits that ask different questions, or that have no influence values.

    `given` names the argument for the error.
    """
    check_same_question(fits, given)
    for fit in fits:
        require_influence(fit.study["parameters"]["method"], "pool")
