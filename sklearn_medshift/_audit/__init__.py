"""Every reason to distrust a study or a fit: one file a kind, each returning findings."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from types import ModuleType
from typing import Any

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._runtime.sharing import together
from .finding import Finding
from .fit import (
    balance,
    design,
    incomplete,
    learners,
    levels,
    movement,
    overlap,
    roughness,
    support,
    targeting,
)
from .study import (
    class_weights,
    clusters,
    event_codes,
    events,
    giveaways,
    imputed,
    labels,
    leaks,
    units,
)
from .study.inputs import Inputs

_OF_THE_STUDY = (
    giveaways,
    leaks,
    imputed,
    units,
    labels,
    clusters,
    events,
    event_codes,
    class_weights,
)
# These run again at each delta of a curve, and on new rows.
_OF_ESTIMATES = (movement, support, overlap, targeting)
_OF_THE_FIT = (levels, *_OF_ESTIMATES, learners, balance, roughness, design, incomplete)


def _checks(kinds: tuple[ModuleType, ...], *given: Any) -> list[Callable[[], list[Finding]]]:
    return [partial(list, kind.check(*given)) for kind in kinds]  # each is a generator


def audit_study(inputs: Inputs) -> list[Finding]:
    return [*chain(*together(len(inputs.study.sample), *_checks(_OF_THE_STUDY, inputs)))]


def audit_estimates(analysis: Analysis, estimates: Estimates) -> list[Finding]:
    return [finding for kind in _OF_ESTIMATES for finding in kind.check(analysis, estimates)]


def audit_fit(analysis: Analysis, estimates: Estimates) -> list[Finding]:
    run, checks = analysis.runner, _checks(_OF_THE_FIT, analysis, estimates)
    return [*chain(*run.together(len(analysis.study.sample), *checks))]
