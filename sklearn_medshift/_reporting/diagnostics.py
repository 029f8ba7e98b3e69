"""What to look at before trusting a fit."""

from typing import Any

import numpy as np
import pandas as pd

from .._nuisance.crossfit import Repeat
from .._nuisance.losses import derived_losses, direct_losses, stack_weights
from .._study.sample import Sample
from .._typing import Array
from ..interventions._base import Plan
from .document import Document, Section
from .plots import draw_exposure, draw_weights, two_panels
from .results import Results

_WORSE = 0.05  # nats, or outcome variances, by which a learner may trail a constant unremarked
_BINS = 24


class Diagnostics(Document):
    """Prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    weights : DataFrame
        For each mean: ``max_weight``, ``share_capped``, ``effective_sample_size``,
        ``mean_weight`` (before stabilisation; near 1 if the data have support), and whether
        targeting ``converged``.
    learners : DataFrame
        For each nuisance: the ``metric``, its held-out ``loss``, the ``constant_loss``, and for a
        Super Learner each member's mean weight, as ``weight_<member>``.
    warnings : list of str
        Those of the fit, and any nuisance that does clearly worse than a constant.
    axes_, ax_, figure_ : both panels, the first of them, and the Figure
        Set by `plot`.
    """

    def __init__(
        self, results: Results, learners: pd.DataFrame, exposure: pd.DataFrame, warnings: list[str]
    ) -> None:
        self.weights, self.learners = results.weights_table(), learners
        self.warnings = warnings + [
            f"The {name} nuisance predicts worse than a constant. Regularise its learner."
            for name in learners.index[learners["loss"] > learners["constant_loss"] + _WORSE]
        ]
        self._exposure = exposure
        self._row_weights = {name: mean.outcome_weight for name, mean in results.means.items()}
        mixes = learners.filter(regex="^weight_").rename(
            columns=lambda name: name[len("weight_") :]
        )
        mixes = mixes.dropna(how="all")
        sections = [
            Section("Warnings", self.warnings, is_caveat=True),
            Section("Weights", [], self.weights),
            Section("Held-out loss", [], learners[["metric", "loss", "constant_loss"]]),
            Section("Super Learner weights", [], None if mixes.empty else mixes.round(2)),
        ]
        super().__init__("Diagnostics", sections)

    def plot(self, ax: Any = None) -> "Diagnostics":
        """Draw the exposure's distributions and the weights, on one Axes or two; return self."""
        self.axes_ = two_panels(ax)
        draw_exposure(self._exposure, str(self._exposure.index.name), self.axes_[0])
        draw_weights(self._row_weights, self.axes_[1])
        self.ax_ = ax if hasattr(ax, "figure") else self.axes_[0]
        self.figure_ = self.ax_.figure
        return self


def learners_table(repeats: list[Repeat], moved: Array | None) -> pd.DataFrame:
    losses = [direct_losses(repeat) | derived_losses(repeat, moved) for repeat in repeats]
    models = [model for repeat in repeats for model, _ in repeat.scoring.parts]
    rows = {
        name: {
            "metric": first.metric,
            "loss": np.mean([each[name].held_out for each in losses]),
            "constant_loss": np.mean([each[name].constant for each in losses]),
            **{f"weight_{member}": w for member, w in stack_weights(models, name).items()},
        }
        for name, first in losses[0].items()
    }
    return pd.DataFrame(list(rows.values()), index=pd.Index(rows, name="nuisance"))


def exposure_table(sample: Sample, plans: list[Plan]) -> pd.DataFrame:
    """The share of rows at each level or in each bin: as observed, and under the intervention."""
    variable, observed, weights = sample.schema.exposure, sample.exposure, sample.weights
    laws = {"natural": (observed, weights)}
    for plan in plans[:1]:
        if plan.atoms is None:
            laws["intervened"] = observed, weights * plan.ratio()
        else:
            laws["intervened"] = plan.atoms[plan.scored, np.arange(len(sample))], weights
    if variable.labels is not None:
        index = pd.Index(variable.labels)
        shares = {k: np.bincount(variable.codes(a), w, len(index)) for k, (a, w) in laws.items()}
    else:
        edges = _bin_edges(np.concatenate([values for values, _ in laws.values()]), variable.step)
        index = pd.IntervalIndex.from_breaks(edges)
        shares = {k: np.histogram(a, edges, weights=w)[0] for k, (a, w) in laws.items()}
    table = pd.DataFrame(shares, index=index.rename(variable.name))
    return table / table.sum()


def _bin_edges(values: Array, step: float | None) -> Array:
    """For a count, each bin holds the same number of its values."""
    if step is None:
        return np.histogram_bin_edges(values, _BINS)
    width = step * np.ceil(np.ptp(values) / step / _BINS)
    return np.arange(values.min() - step / 2, values.max() + width, width)
