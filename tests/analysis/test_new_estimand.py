"""An estimand that the package has never seen gets every report."""

from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from sklearn_medshift import ConditionalEffects, InterventionalMediation
from sklearn_medshift._crossfit.counterfactuals import AtLevel
from sklearn_medshift._estimands.base import Estimand
from sklearn_medshift._results.answer import Words
from tests.helpers import SATURATED, words
from tests.reference import cell_frequencies as cf


@dataclass(frozen=True)
class MediatorsAlone(Estimand):
    """Nobody is exposed, but the mediators are as if everybody were."""

    scored_mean = "unexposed"

    @property
    def means(self):
        return {"unexposed": AtLevel(0), "borrowed": AtLevel(0, mediators_at=1)}

    @property
    def contrasts(self):
        return {"pure": {"borrowed": 1, "unexposed": -1}}

    def words(self, schema):
        action = f"Moving the mediators as {schema.exposure.name} would"
        return Words("The pure indirect effect", action, sign="borrowed minus unexposed")


X, Y = cf.sample(3000, 0)
# With the levels swapped, the released estimator's last two means are these.
PEER = InterventionalMediation(treated=0, control=1, intermediate="L", **SATURATED).fit(X, Y)


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(InterventionalMediation, "_estimand", lambda *_: MediatorsAlone())
    return InterventionalMediation(intermediate="L", **SATURATED).fit(X, Y)


def test_its_table_is_exact(model):
    expected = cf.effects(X, Y, cf.static(0, 1)).loc["indirect"]
    assert model.effects_.index.tolist() == ["pure"]
    assert model.pure_effect_ == pytest.approx(-expected["estimate"], abs=1e-6)
    assert model.effects_["std_error"].item() == pytest.approx(expected["std_error"], rel=1e-4)
    np.testing.assert_allclose(model.evaluate(X, Y), model.effects_, rtol=1e-6)


def test_its_summary_and_plot_speak_its_words(model):
    summary = model.summary()
    assert summary.answer.startswith("Moving the mediators as A would")
    assert "Effects (borrowed minus unexposed)" in words(summary)
    axes = summary.plot().ax_
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Pure"]
    assert axes.lines[0].get_xdata().tolist() == model.effects_.iloc[0, 2:4].tolist()
    assert model.diagnostics().weights.index.tolist() == ["unexposed", "borrowed"]


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_its_ratios(model, scale):
    found, peer = model.effects_table(scale).loc["pure"], PEER.effects_table(scale).loc["indirect"]
    assert found["estimate"] == pytest.approx(1 / peer["estimate"])
    assert found["std_error"] == pytest.approx(peer["std_error"])


def test_its_subgroups_modifiers_and_bounds(model):
    found, peer = model.effects_by("W"), PEER.effects_by("W").xs("indirect", level="effect")
    np.testing.assert_allclose(found.iloc[:, :2], peer.iloc[:, :2] * [-1, 1], atol=1e-9)
    slope = model.effect_modifiers("W").loc[("pure", "W"), "estimate"]
    assert slope == pytest.approx(np.diff(found["estimate"]).item())
    bounds, expected = model.sensitivity().bounds, PEER.sensitivity().bounds
    assert bounds["bound_lower"].item() == pytest.approx(-expected.loc["indirect", "bound_upper"])
    by_row = ConditionalEffects(model, DecisionTreeRegressor()).fit(X, Y).predict(X)
    np.testing.assert_allclose(by_row["pure"].groupby(X["W"]).mean(), found["estimate"], atol=1e-6)
