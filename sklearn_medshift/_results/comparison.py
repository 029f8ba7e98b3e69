"""Whether several fits ask the same question, so that they can be pooled.

Most settings must be equal. What a user's function did to the exposure, and a window that was left
to its default, depend on the data. Imputations move those a little, so only a clear difference in
them is refused.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._checks import listing
from .._runtime.callers import warn_user
from .answer import Answer
from .version_1 import QuotedMove, is_of_version_1, quoted_moves, quoted_windows, without_digests

# These are keys of a study's `question` and `moves`.
WINDOW, DEFAULT_WINDOW = "window of ", "default window of "
MEAN_MOVE, OTHER_TRENDS = "mean move", "trend with any other column"

TARGET = "target"  # the entry among the moves that describes a target population

_CLONES = "Fit clones of one estimator to imputations of one study."
_ONE_RULE = "Use one rule for all the imputations, and see that nothing that it reads has changed."
_ONE_TARGET = "Pool only imputations of one target."
_DOUBT = 4.5  # standard errors of a difference between two quoted moves
_SLACK = 0.05  # share of a move or of a window, by which two may always differ


@dataclass(frozen=True)
class Asked:
    """The record of one fit's study, and its answer."""

    study: dict[str, Any]
    answer: Answer

    @property
    def is_old(self) -> bool:
        return is_of_version_1(self.study)

    @property
    def n_rows(self) -> int:
        return self.study["design"]["number of rows"]

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that must be equal in two fits."""
        question, parameters = self.study["question"], self.study["parameters"]
        question = without_digests(question) if self.is_old else question
        exact = {k: v for k, v in question.items() if not k.startswith((WINDOW, DEFAULT_WINDOW))}
        if parameters.get("window") is not None:
            # The question has the windows of an exposure only in rounded labels.
            exact |= {name: parameters[name] for name in ("treated", "control", "window")}
        return exact | self.study["design"]

    @cached_property
    def windows(self) -> dict[str, tuple[float, bool | None]]:
        """Each held mediator's half-width, and whether it is the default, if that is known."""
        question = self.study["question"]
        if self.is_old:
            quoted = quoted_windows(self.answer, question["mediators"])
            # A default has two digits.
            return {k: (v, None if v == float(f"{v:.2g}") else False) for k, v in quoted.items()}
        return {
            key.removeprefix(prefix): (width, prefix == DEFAULT_WINDOW)
            for prefix in (WINDOW, DEFAULT_WINDOW)
            for key, width in question.items()
            if key.startswith(prefix)
        }


def check_same_question(fits: list[Asked], given: str) -> None:
    """Refuse to pool fewer than two fits, or fits that differ in their question or design.

    `given` names the argument that held them.
    """
    if len(fits) < 2:
        raise ValueError(
            f"{given} must hold a fit to each of 2 or more imputations; it has {len(fits)}."
        )
    # A record of version 1 says less, so the others are held against a later one if there is any.
    standard = min(range(len(fits)), key=lambda position: fits[position].is_old)
    for position in range(len(fits)):
        j, k = sorted([standard, position])
        for compare in _COMPARISONS if j < k else ():
            for difference in compare(fits[j], fits[k]):
                raise ValueError(f"{given}[{j}] and {given}[{k}] {difference}")


def _differ(name: str, values: Iterable[str], cure: str) -> str:
    both = " and ".join(value[:200] for value in values)
    return f"differ in {name} ({both}), so they ask different questions. {cure}"


def _compare_settings(first: Asked, second: Asked) -> Iterator[str]:
    for name in first.settings | second.settings:
        if (one := first.settings.get(name)) != (other := second.settings.get(name)):
            yield _differ(name, [repr(one), repr(other)], _CLONES)


def _compare_effects(first: Asked, second: Asked) -> Iterator[str]:
    """Find other effects under equal settings, as when one imputation lacks a level."""
    if first.answer.contrasts != second.answer.contrasts:
        effects = (listing(fit.answer.contrasts) for fit in (first, second))
        yield _differ("their effects", effects, _CLONES)


def _compare_windows(first: Asked, second: Asked) -> Iterator[str]:
    for name in first.windows | second.windows:
        (one, is_default), (other, other_is_default) = (
            fit.windows.get(name, (0, False)) for fit in (first, second)
        )
        if is_default and other_is_default:
            continue
        if False in (is_default, other_is_default):
            tolerance = 0.005 if first.is_old or second.is_old else 1e-9
        else:  # Both may be defaults, which follow the mediator's spread and are then rounded.
            tolerance = 2 * _SLACK + 2 / math.sqrt(first.n_rows)
        if not math.isclose(one, other, rel_tol=tolerance):
            cure = "Pass the same `window` to each."
            yield _differ(f"the window of {name}", [f"{one:.12g}", f"{other:.12g}"], cure)


def _compare_moves(first: Asked, second: Asked) -> Iterator[str]:
    """Find a statistic of what a user's function did, or of a target, whose ranges do not meet."""
    if first.is_old or second.is_old:
        return
    for regime, by_column in first.study["moves"].items():
        for column, ranges in by_column.items():
            both = ranges, second.study["moves"].get(regime, {}).get(column, {})
            for name in both[0] | both[1]:
                one, other = (side.get(name, side.get(OTHER_TRENDS)) for side in both)
                if one and other and (one[1] < other[0] or other[1] < one[0]):
                    subject = f"what the {regime} did to {column}: its {name}"
                    middles = (f"about {sum(ends) / 2:.2g}" for ends in (one, other))
                    if regime == TARGET:
                        yield _differ(f"population: the {name} of {column}", middles, _ONE_TARGET)
                    yield _differ(subject, middles, _ONE_RULE)


def _compare_quoted_moves(first: Asked, second: Asked) -> Iterator[str]:
    """Compare a user's function in a record of version 1, by what the answers' words quote."""
    old = first if first.is_old else second
    question = old.study["question"]
    functions = [name for name, value in question.items() if value != without_digests(value, name)]
    if not (old.is_old and functions):
        return
    pairs = list(zip(quoted_moves(first.answer), quoted_moves(second.answer), strict=False))
    has_same_code = first.study["question"] == second.study["question"]
    is_shown = bool(pairs) and not any(" of the reference" in name for name in functions)
    for one, other in pairs:
        share, size = (one.share + other.share) / 2, max(abs(one.shift), abs(other.shift))
        error = math.sqrt(2 * (share * (1 - share) + 1 / old.n_rows) / old.n_rows)
        share_margin, rounding = _SLACK * share + _DOUBT * error, one.rounding + other.rounding
        if not (first.is_old and second.is_old):
            margin = _width_of_mean_move(second if first.is_old else first, one)
        elif has_same_code:  # The moves may vary as much as the exposure does.
            margin = _DOUBT * one.spread * math.sqrt(2 * share / old.n_rows)
        else:  # Other code gets no such benefit of the doubt.
            margin = 0
        margin = max(margin, size * share_margin / (share or 1))
        subject = f"what the intervention did to {one.column or 'the exposure'}: its"
        if abs(one.share - other.share) > share_margin:
            yield _differ(f"{subject} share moved", _short(one.share, other.share), _ONE_RULE)
        if abs(one.shift - other.shift) > margin + rounding:
            yield _differ(f"{subject} {MEAN_MOVE}", _short(one.shift, other.shift), _ONE_RULE)
        is_shown &= not share or rounding <= max(margin, size / 2)
    if is_shown:
        return
    cause = "format version 1 says too little of what your function did to the exposure"
    if not has_same_code:
        yield f"cannot be shown to ask the same question, since {cause}. Fit the older one again."
        return
    warn_user(
        f"These results are pooled because their function has the same code, but {cause}. If a "
        "global that it reads changed between the fits, the pooled effects are wrong. To have "
        "that checked, fit the imputations again."
    )


def _width_of_mean_move(fit: Asked, move: QuotedMove) -> float:
    """Return the width of the range of a column's mean move, or the greatest over the visits."""
    by_column = fit.study["moves"].get("intervention", {})
    columns = by_column if move.column == "the exposure" else {move.column} & by_column.keys()
    ranges = (by_column[column][MEAN_MOVE] for column in columns)
    return max((upper - lower for lower, upper in ranges), default=0)


def _short(*numbers: float) -> list[str]:
    return [f"{number:.4g}" for number in numbers]


_COMPARISONS = (
    _compare_settings,
    _compare_effects,
    _compare_windows,
    _compare_moves,
    _compare_quoted_moves,
)
