"""Scorers for searches: over interventions by their effects, over learners by their fit."""

from typing import Any

from sklearn.utils.metadata_routing import MetadataRequest

from ._checks import check_flag, check_option
from ._estimands.base import WithOverall
from ._estimands.longitudinal import Longitudinal
from ._estimands.stochastic import SIGNS, Stochastic
from ._estimands.two_levels import TwoLevels
from ._estimators.base import Mediation
from ._estimators.wrappers import final_step, transformed
from ._questions.diagnostics import total_loss
from ._runtime.notices import one_thread
from .interventions._tilts import IPSI

__all__ = ["effect_scorer", "nuisance_scorer"]

# A scorer does not know its estimator yet, so it accepts the names of any.
_ESTIMANDS = [
    *map(
        WithOverall,
        (
            Stochastic(IPSI(1), "null", SIGNS[0]),
            TwoLevels(1, 0),
            Longitudinal((IPSI(1),), (IPSI(1),)),
        ),
    )
]
_NAMES = list(
    dict.fromkeys(
        name for estimand in _ESTIMANDS for name in (*estimand.contrasts, *estimand.means)
    )
)


class _Scorer:
    """A scorer that takes sampling weights whenever they are routed: ignoring them is an error."""

    _weights_request: bool | str | None = True

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        inner = final_step(estimator, f"{self!r} scores")
        X = transformed(estimator, X, {"sample_weight": sample_weight})
        return self._score(inner, X, y, sample_weight)

    def _score(self, estimator: Mediation, X: Any, y: Any, sample_weight: Any) -> float:
        raise NotImplementedError

    def set_score_request(self, *, sample_weight: bool | str | None) -> "_Scorer":
        self._weights_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weights_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Accept weights. With routing off, a search with several scorers asks each one this."""
        return True


class _EffectScorer(_Scorer):
    def __init__(self, name: str, greater_is_better: bool) -> None:
        self.name, self.greater_is_better = name, greater_is_better

    def _score(self, estimator: Mediation, X: Any, y: Any, sample_weight: Any) -> float:
        value = estimator._held_out(self.name, X, y, sample_weight, self.greater_is_better)
        return value if self.greater_is_better else -value

    def __repr__(self) -> str:
        return f"effect_scorer({self.name!r}, greater_is_better={self.greater_is_better})"


class _NuisanceScorer(_Scorer):
    def _score(self, estimator: Mediation, X: Any, y: Any, sample_weight: Any) -> float:
        with one_thread():
            return -total_loss(estimator._on_new_rows(X, y, sample_weight).record)

    def __repr__(self) -> str:
        return "nuisance_scorer"


def effect_scorer(name: str, *, greater_is_better: bool) -> _EffectScorer:
    """Make a scorer from the held-out, one-step estimate of an effect or a mean.

    Search interventions with it, never learners: that would pick the most flattering error.

    Parameters
    ----------
    name : str
        ``"outcome"``, the mean that would really be seen; ``"overall"``, its change; or a row of
        ``effects_`` or of ``means_``.
    greater_is_better : bool
        If False the score is the estimate's negative, so that a search minimises it.

    Examples
    --------
    >>> effect_scorer("outcome", greater_is_better=False)
    effect_scorer('outcome', greater_is_better=False)
    """
    check_option("name", name, _NAMES)
    check_flag("greater_is_better", greater_is_better)
    return _EffectScorer(name, bool(greater_is_better))


nuisance_scorer = _NuisanceScorer()
"""The scorer for tuning learners: pass ``scoring=nuisance_scorer``.

It is minus the sum of the held-out losses of the outcome, exposure, intermediate, censoring and
missingness models: log losses, and for a continuous outcome the squared error over its variance.
The pseudo-outcome regressions are left out, since a poorer outcome model makes their task easier.

Examples
--------
>>> from sklearn.model_selection import cross_val_score
>>> from sklearn_medshift import InterventionalMediation
>>> from sklearn_medshift.datasets import make_mediation
>>> study = make_mediation("no_intermediate", 400, random_state=0)
>>> model = InterventionalMediation(**study.roles, n_repeats=1, random_state=0)
>>> cross_val_score(model, study.data, study.target, scoring=nuisance_scorer, cv=2).shape
(2,)
"""
