"""Draw a study from a scenario."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._checks import check_count, check_option
from ._scenarios import SCENARIOS, Scenario, coin
from ._truth import Truth, named


def make_mediation(law: str = "paper", n_samples: int = 1000, random_state: Any = None) -> Bunch:
    """Simulate a study whose effects are known.

    Parameters
    ----------
    law : str, default="paper"
        The scenario to simulate:

        - ``"paper"``: the published simulation; every variable is binary.
        - ``"no_intermediate"``: a binary exposure and three mediators.
        - ``"ordinal"``: an exposure with four levels and an intermediate confounder with three.
        - ``"dose"``: a Gaussian exposure.
        - ``"skewed_dose"``: a gamma exposure and a binary outcome.
        - ``"many_intermediates"``: two continuous intermediate confounders and a binary one.
    n_samples : int, default=1000
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    Bunch
        ``data``, ``target``, ``roles`` (keyword arguments for the estimators) and ``DESCR``.
        ``true_effects(intervention, baseline="natural")``, ``true_means(intervention)`` and
        ``true_interventional_effects(treated=1, control=0)`` each give a Series, from a million
        draws (an error of about 0.001). For them, an ``"observed"`` bound is the scenario's own.

    Examples
    --------
    >>> from sklearn_medshift import IPSI
    >>> make_mediation("paper", 100, random_state=0).true_effects(IPSI(2)).round(2)["direct"].item()
    -0.04
    """
    check_option("law", law, list(SCENARIOS))
    check_count("n_samples", n_samples)
    return draw_study(SCENARIOS[law], n_samples, random_state)


def draw_study(scenario: Scenario, n_samples: int, random_state: Any) -> Bunch:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    rng = np.random.default_rng(random_state)
    covariates = scenario.covariates(rng, n_samples)
    exposure = scenario.exposure(rng, covariates, 0.0)
    intermediate = scenario.intermediate(rng, exposure, covariates)
    mediators = scenario.mediators(rng, intermediate, exposure, covariates)
    mean = scenario.outcome(mediators, intermediate, exposure, covariates)
    outcome = coin(rng, mean) if scenario.binary_outcome else mean + rng.normal(size=n_samples)
    blocks = {
        "covariates": named("W", covariates),
        "intermediate": named("L", intermediate),
        "mediators": named("Z", mediators),
    }
    truth = Truth(scenario)
    return Bunch(
        data=pd.DataFrame(
            {"A": exposure} | {k: v for each in blocks.values() for k, v in each.items()}
        ),
        target=pd.Series(outcome, name="Y"),
        roles={"exposure": "A", **{role: list(block) for role, block in blocks.items()}},
        DESCR=f"A simulated study. {scenario.__doc__}",
        true_effects=truth.effects,
        true_means=truth.means,
        true_interventional_effects=truth.interventional_effects,
    )
