"""The questions that need only a finished answer, which a fitted model and a `Result` share."""

from collections.abc import Iterable, Sequence

import pandas as pd

from .._audit.questions import check_proportion, check_scale
from .._reporting.paper import PaperTable, paper_table
from .._reporting.summary import Summary
from .._results.answer import Answer, scaled_table
from .._results.finding import Finding


class Answering:
    def _answered(self, alpha: float, *, with_shares: bool = False) -> Answer:
        raise NotImplementedError

    def _warn(self, findings: Iterable[Finding]) -> list[Finding]:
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
            ratio, and of its interval's limit nearer to 1.
        """
        answer = self._answered(alpha)
        table = scaled_table(answer, scale, alpha)
        self._warn(check_scale(answer.outcome, scale))
        return table

    def overall_effect(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ordinary total effect, and its difference from ``total``.

        It is the change that would really be seen. They differ only with intermediate confounders.

        Returns
        -------
        DataFrame
            Rows ``overall`` and ``gap``, with the columns of ``effects_``.
        """
        return self._answered(alpha).overall_table(alpha)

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
