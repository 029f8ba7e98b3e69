"""Pool over imputations by Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtridf

from .._checks import listing
from .._typing import Array
from .answer import BESIDE, Answer, Member
from .finding import Finding
from .frames import Table
from .intervals import JointEstimate, holm, interval_table, split_terms

_LIMITS = ["estimate", "ci_lower", "ci_upper"]


def pooled(parts: Sequence[JointEstimate]) -> JointEstimate:
    """Pool the estimates of several imputations into one.

    Joint inference on its quantities uses the fewest of their degrees of freedom.
    """
    values, count = np.array([part.values for part in parts]), len(parts)
    within = [part.terms / np.sqrt(count) for part in parts]
    terms = np.hstack([*within, split_terms(values.T)])
    freedom = _table_of(parts, 0.05)["degrees_of_freedom"].min()
    return _Pooled(parts[0].names, values.mean(axis=0), terms, freedom, tuple(parts))


def pooled_table(
    estimates: Array, errors: Array, complete_freedom: Any, alpha: float, index: Any
) -> pd.DataFrame:
    """Return the table of pooled estimates, with their degrees of freedom and fraction missing.

    `estimates` and their standard `errors` are of shape (imputations, quantities).
    """
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore"):
        inverse = share**2 / (count - 1)
        if np.isfinite(complete_freedom).all():
            shrinkage = (complete_freedom + 1) / (complete_freedom + 3)
            inverse += 1 / (shrinkage * complete_freedom * (1 - share))
        freedom = 1 / inverse
    table = interval_table(estimates.mean(axis=0), np.sqrt(total), freedom, alpha, index)
    fraction = share + (1 - share) * 2 / (freedom + 3)
    return table.assign(degrees_of_freedom=freedom, fraction_missing=fraction)


def pooled_answer(answers: list[Answer]) -> Answer:
    """Pool the answers of several imputations, and merge their findings and warnings."""
    first, count = answers[0], len(answers)
    findings: dict[Any, Finding] = {}
    all_findings = [finding for answer in answers for finding in answer.findings]
    for finding in sorted(all_findings, key=lambda finding: not finding.serious):
        findings.setdefault((finding.kind, finding.columns, finding.accepted), finding)
    occurrences = Counter(
        key
        for answer in answers
        for key in {
            (finding.kind, finding.columns, finding.accepted) for finding in answer.findings
        }
    )
    merged = [
        finding.about(f"In {occurrences[key]} of {count} imputations")
        for key, finding in findings.items()
    ]
    messages = tuple(finding.message for finding in all_findings)
    learner_warnings = [
        text for answer in answers for text in answer.warnings if not text.endswith(messages)
    ]
    family = first.family
    if family is not None:
        by_member = zip(*(x.family.members for x in answers if x.family), strict=True)
        members = [replace(alike[0], **_shared_range(alike)) for alike in by_member]
        family = replace(family, members=members)
    note = (
        f"Pooled over {count} imputations by Rubin's rules, with the degrees of freedom of Barnard "
        "and Rubin. The descriptions of the data and of the splits are those of the first."
    )
    return replace(
        first,
        means=pooled([answer.means.only(first.means.names) for answer in answers]),
        shares=first.shares and pooled([answer.shares for answer in answers if answer.shares]),
        family=family,
        data=[line for line in first.data if not line.startswith(BESIDE)],
        **_shared_range(answers),
        method=[note, *first.method],
        findings=merged,
        warnings=[
            *(finding.as_warning for finding in merged if finding.serious),
            *dict.fromkeys(learner_warnings),
        ],
    )


def _shared_range(imputations: Sequence[Answer | Member]) -> dict[str, Any]:
    """Return the fields that describe an outcome's range, as far as all imputations keep to it."""
    outcome = replace(
        imputations[0].outcome,
        non_negative=all(part.outcome.non_negative for part in imputations),
        is_proportion=all(part.outcome.is_proportion for part in imputations),
    )
    return {"outcome": outcome, "is_risk_or_rate": all(x.is_risk_or_rate for x in imputations)}


def pooled_tables(tables: list[Any], freedom: float, alpha: float) -> Any:
    """Pool tables of estimates and standard errors, of which each imputation gives one.

    `freedom` is the degrees of freedom of the whole study.
    """
    frames = [_as_frame(table) for table in tables]
    first = frames[0]
    labels = first.iloc[:, : first.columns.get_loc("estimate")]
    for position, frame in enumerate(frames):
        if not (frame.index.equals(first.index) and frame.filter(labels.columns).equals(labels)):
            unmatched = first.index.symmetric_difference(frame.index, sort=False)
            raise ValueError(
                f"question gives other rows for models[{position}] than for models[0]"
                f"{f' ({listing(unmatched)})' if len(unmatched) else ''}. Ask about the same "
                "subgroups, deltas or mediators, in the same order, in every imputation."
            )
    estimates, lower, upper, errors = (
        np.array([frame[name] for frame in frames], float) for name in (*_LIMITS, "std_error")
    )
    is_ratio = _is_ratio(estimates, lower, upper, errors).any(axis=0)
    estimates[:, is_ratio] = np.log(estimates[:, is_ratio])
    freedoms = np.full(len(first), float(freedom))
    if np.isfinite(freedom) and "p_value" in first:
        p_values = np.array([frame["p_value"] for frame in frames], float)
        freedoms = _freedoms(estimates, errors, p_values, freedom)
    table = pooled_table(estimates, errors, freedoms, alpha, first.index)
    table.loc[is_ratio, _LIMITS] = np.exp(table.loc[is_ratio, _LIMITS])
    if "p_adjusted" in first:
        family = first["p_adjusted"].notna().to_numpy()
        table.loc[family, "p_adjusted"] = holm(table["p_value"].to_numpy()[family])
    table = pd.concat(
        [labels, table if "p_value" in first else table.drop(columns="p_value")], axis=1
    )
    return (
        table.iloc[0].rename(tables[0].name) if isinstance(tables[0], pd.Series) else Table(table)
    )


@dataclass(frozen=True)
class _Pooled(JointEstimate):
    """An estimate that is pooled over imputations, and keeps that of each in `parts`.

    Its terms hold the variance within the imputations, and then that between them.
    """

    parts: tuple[JointEstimate, ...]

    @property
    def imputations(self) -> tuple[JointEstimate, ...]:
        return self.parts

    def mapped(self, function: Callable[[JointEstimate], JointEstimate]) -> JointEstimate:
        return pooled([function(part) for part in self.parts])

    def combined(self, matrix: Any, names: Any) -> JointEstimate:
        return self.mapped(lambda part: part.combined(matrix, names))

    def only(self, names: Sequence[Any]) -> JointEstimate:
        return self.mapped(lambda part: part.only(names))

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        return _table_of(self.parts, alpha)


def _table_of(parts: Sequence[JointEstimate], alpha: float) -> pd.DataFrame:
    values, errors = np.swapaxes([(part.values, part.errors) for part in parts], 0, 1)
    return pooled_table(values, errors, parts[0].degrees_of_freedom, alpha, parts[0].names)


def _as_frame(table: Any) -> pd.DataFrame:
    frame = table.to_frame().T if isinstance(table, pd.Series) else table
    if not isinstance(frame, pd.DataFrame) and hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    if not (isinstance(frame, pd.DataFrame) and {*_LIMITS, "std_error"} <= {*frame.columns}):
        raise TypeError(
            "question must return a table with the columns estimate, std_error, ci_lower and "
            f"ci_upper, as `lambda model: model.effects_by('sex')` does; got a "
            f"{type(table).__name__} without them."
        )
    return pd.DataFrame(frame)


def _is_ratio(estimates: Array, lower: Array, upper: Array, errors: Array) -> Array:
    """Return whether each estimate is a ratio, of shape (imputations, quantities).

    A table may be cut or joined, so only a row's interval says on which scale it was made. That of
    a ratio is symmetric in the logarithm, and that of a difference in the estimate.
    """
    with np.errstate(all="ignore"):
        above, below = np.log(upper / estimates), np.log(estimates / lower)
        log_asymmetry = np.abs(above - below) / (above + below)
        asymmetry = np.abs(upper + lower - 2 * estimates) / (upper - lower)
    return (lower > 0) & (errors > 0) & (log_asymmetry < np.minimum(asymmetry, 1e-6))


def _freedoms(estimates: Array, errors: Array, p_values: Array, most: float) -> Array:
    """Return each quantity's degrees of freedom, as its p-values imply them, up to `most`.

    They can differ, since a subgroup may have fewer clusters than the study.
    """
    with np.errstate(all="ignore"):
        scores = np.abs(estimates / errors)
    implied = np.round(stdtridf(p_values / 2, -scores))
    return np.where((scores > 1e-4) & (p_values > 0) & (implied >= 1), implied, most).min(
        axis=0, initial=most
    )
