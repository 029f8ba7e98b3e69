"""What the estimators that wrap another share. It may be in a pipeline, a search or frozen."""

import copy
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from .._audit.new_rows import check_design_kept, of_training_sample
from .._checks import listing
from .._crossfit.means import EFFICIENT_METHODS
from .._estimands.base import Estimand
from .._questions.analysis import Analysis
from .._questions.new_rows import Scorer
from .._runtime.cache import VersionedEstimator
from .._runtime.partitions import is_partitioned
from .._runtime.progress import working
from ..learners._members import is_estimator, is_frozen, members
from .base import Mediation
from .partitioned import Source

NEEDS = "estimator must be"  # how a wrapper begins the error of `final_step`
# What a mediation estimator's methods take beside X and y.
_DESIGN = {"fit": ("sample_weight", "groups", "strata"), "score": ("sample_weight",), "predict": ()}
# The methods of a pipeline's steps that each of a wrapper's may lead to.
_CALLS = {
    "fit": ("fit", "fit_transform"),
    "score": ("score", "transform"),
    "predict": ("transform",),
}


class Wrapper(MetaEstimatorMixin, VersionedEstimator):
    """The base of the estimators that learn from the influence values of one that they wrap."""

    estimator: Any
    estimator_: Any

    def _fit_inner(self, X: Any, y: Any, metadata: Mapping[str, Any]) -> tuple[Any, Analysis]:
        """Return a fitted copy of the wrapped estimator, and its analysis of these rows."""
        estimator = clone(self.estimator)
        inner = final_step(estimator, NEEDS)
        design = design_in(metadata, estimator, "fit")
        if inner is final_step(self.estimator, NEEDS):  # Only a frozen one survives cloning.
            if not is_frozen(estimator):
                _fit(estimator, X, y, metadata, {})
            analysis = held_out(estimator, X, y, metadata, design)
            inner._warn(check_design_kept(inner._summary, analysis.study))
            return estimator, analysis
        if inner.method not in EFFICIENT_METHODS:
            raise ValueError(
                f"{type(self).__name__} needs influence values, which method={inner.method!r} "
                'does not give. Use method="tmle" or "onestep".'
            )
        _fit(estimator, X, y, metadata, design)
        return estimator, inner._fitted()

    def _in_memory(
        self, X: Any, y: Any, metadata: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any], list[str]]:
        """The arguments of `fit`, or a training sample of them if X is a Dask collection.

        The last item is the text of any warnings about that sample.
        """
        if not is_partitioned(X):
            return X, y, metadata, []
        inner = final_step(self.estimator, NEEDS)
        if others := [k for k, x in metadata.items() if x is not None and k not in _DESIGN["fit"]]:
            raise TypeError(f"With a Dask collection, fit cannot route {listing(others)}.")
        choice = inner._roles() if len(_steps(self.estimator)) == 1 else None
        with working("Sampling", inner.verbose):
            source = Source.draw(
                {"X": X, "y": y, **metadata}, choice, inner.random_state, keeps_idle=True
            )
        (X, y, *design), findings = source.sample.arguments, source.findings
        if not source.sample.is_whole:
            findings = [*findings, of_training_sample(len(X), source.census.n_rows)]
        warnings = [finding.as_warning for finding in inner._warn(findings) if finding.serious]
        return X, y, dict(zip(_DESIGN["fit"], design, strict=True)), warnings

    def _keep(self, estimator: Any) -> None:
        """Set `estimator_`, and copy what it knows of X's columns."""
        self.estimator_ = estimator
        for name in "n_features_in_", "feature_names_in_":
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for all that the wrapped estimator and its steps ask for, unless set otherwise here.

        Returns
        -------
        MetadataRequest
        """
        # A router would also ask for what a step has left unset, such as groups that the wrapper
        # has declined because they are for a search's splitter alone.
        routing, steps = super().get_metadata_routing(), _steps(self.estimator)
        names = _metadata_names(steps)
        for method in (method for method in _DESIGN if hasattr(self, method)):
            request = getattr(routing, method)
            for name in sorted(_asked_for(steps, method, names)):
                if request.requests.get(name) is None:
                    request.add_request(param=name, alias=True)
        return routing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if is_estimator(self.estimator):  # Only `fit` may refuse anything else.
            tags.input_tags = replace(get_tags(self.estimator).input_tags)
        return tags


def final_step(estimator: Any, needs: str) -> Mediation:
    """The mediation estimator inside any pipelines, searches and freezing.

    `needs` begins the error that is raised if there is no such estimator.
    """
    if not isinstance(inner := _steps(estimator)[-1], Mediation):
        raise TypeError(
            f"{needs} a mediation estimator, or a pipeline that ends in one; got "
            f"{type(inner).__name__}."
        )
    return inner


def transformed(estimator: Any, X: Any, metadata: Mapping[str, Any]) -> Any:
    """X as the `final_step` gets it. The steps before that get the metadata that they ask for."""
    for front in _steps(estimator)[:-1]:
        X = front.transform(X, **_routed([front], "predict", metadata))
    return X


def held_out(
    estimator: Any, X: Any, y: Any, metadata: Mapping[str, Any], design: Mapping[str, Any]
) -> Analysis:
    """The one-step analysis of new rows by a fitted estimator, which may be wrapped."""
    X = transformed(estimator, X, metadata)
    with working("Evaluating", (inner := final_step(estimator, NEEDS)).verbose):
        return inner._on_new_rows(X, y, **design)


def design_in(metadata: Mapping[str, Any], estimator: Any, method: str) -> dict[str, Any]:
    """The weights, groups and strata that a wrapper's method hands to the mediation estimator.

    It gets each without asking, unless it has asked for another name, or has declined one that
    another step takes. Other metadata is refused if no step asks for it.
    """
    given = [name for name, values in metadata.items() if values is not None]
    asked = _routed(_steps(estimator), method, metadata)
    if stray := [name for name in given if name not in asked and name not in _DESIGN[method]]:
        raise TypeError(
            f"{method} got {listing(stray)}, which no step of estimator has asked for. Check the "
            "spelling; or call sklearn.set_config(enable_metadata_routing=True), and ask for it "
            "by the step's set_fit_request or set_transform_request."
        )
    requests = getattr(get_routing_for_object(final_step(estimator, NEEDS)), method).requests
    design = {}
    for name in _DESIGN[method]:
        request = requests.get(name)
        if request in asked:
            is_lost = name in given and name not in asked
            if is_lost and not np.array_equal(metadata[name], metadata[request]):
                raise ValueError(
                    f"{method} got {name}, but the estimator takes its {name} from {request!r}, "
                    "and no other step has asked for it. Pass only one of the two."
                )
            design[name] = metadata[request]
        elif name in given and (request in (None, True) or name not in asked):
            design[name] = metadata[name]
    return design


def _steps(estimator: Any) -> list[Any]:
    """The parts of pipelines that stand before the innermost estimator, and then that estimator."""
    fronts = []
    while not isinstance(estimator, Mediation):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            fronts += [estimator[:-1]] * (len(estimator) > 1)
            estimator = estimator[-1]
        else:
            break
    return [*fronts, estimator]


def _routings(steps: list[Any]) -> list[Any]:
    """The routing of each step that has one. A few of scikit-learn's own estimators have none."""
    routings = []
    for step in steps:
        with suppress(NotImplementedError):
            routings.append(get_routing_for_object(step))
    return routings


def _metadata_names(steps: list[Any]) -> set[str]:
    """Every name by which the `_steps` could be asking for metadata."""
    routings = _routings([*members(steps[:-1], frozen=True), steps[-1]])
    return {
        alias if isinstance(alias, str) else name
        for routing in routings
        if isinstance(routing, MetadataRequest)
        for method in ("fit", "transform", "score")
        for name, alias in getattr(routing, method).requests.items()
    }


def _asked_for(steps: list[Any], method: str, names: Collection[str]) -> set[str]:
    """Those of the names that any of the steps has asked for, within a wrapper's method."""
    return {
        name
        for routing in _routings(steps)
        for called in _CALLS[method]
        for name in routing.consumes(called, names)
    }


def _routed(steps: list[Any], method: str, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata that the steps have asked for, which is none with routing off."""
    given = [name for name, values in metadata.items() if values is not None]
    if not (given and get_config()["enable_metadata_routing"]):
        return {}
    return {name: metadata[name] for name in _asked_for(steps, method, given)}


def _fit(
    estimator: Any, X: Any, y: Any, metadata: Mapping[str, Any], design: Mapping[str, Any]
) -> None:
    """Fit a copy, whose last step gets the design and whose others get what they ask for."""
    prefix, inner = "", estimator
    while isinstance(inner, Pipeline):
        prefix, inner = f"{prefix}{inner.steps[-1][0]}__", inner[-1]
    routes = get_config()["enable_metadata_routing"] and bool(_routings([estimator]))
    if not (prefix and routes):
        with config_context(enable_metadata_routing=routes):
            estimator.fit(X, y, **{prefix + name: values for name, values in design.items()})
        return
    routed = _routed(_steps(estimator)[:-1], "fit", metadata)
    if is_frozen(inner):
        estimator.fit(X, y, **routed)
        return
    # Under its own names, the design would be refused by any step that has left a request unset.
    requests = dict(get_routing_for_object(inner).fit.requests)
    inner.set_fit_request(**{name: f"design_{name}" for name in requests})
    estimator.fit(X, y, **routed, **{f"design_{name}": design[name] for name in design})
    inner.set_fit_request(**requests)


def asked_again(inner: Mediation, estimand: Estimand) -> tuple[Analysis, Scorer]:
    """The fit's analysis of a like estimand, and the scorer of new rows for it."""
    asked = inner._fitted().asking(estimand)
    return asked, inner._scorer.like(asked)


def without_rows(estimator: Any) -> Any:
    """A copy of a mediation estimator, in any pipelines and freezing, that holds no rows."""
    if isinstance(estimator, FrozenEstimator):
        return FrozenEstimator(without_rows(estimator.estimator))
    if hasattr(estimator, "best_estimator_"):
        return without_rows(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        light, (name, last) = copy.copy(estimator), estimator.steps[-1]
        light.steps = [*estimator.steps[:-1], (name, without_rows(last))]
        return light
    return estimator.without_data() if hasattr(estimator, "effects_") else estimator
