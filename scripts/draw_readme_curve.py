"""Redraw the README's figure."""

from pathlib import Path

import numpy as np

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import load_nhefs

nhefs = load_nhefs()
model = StochasticInterventionalMediation(IPSI(delta=2), **nhefs.roles, random_state=0)
curve = model.fit(nhefs.data, nhefs.target).effect_curve(np.geomspace(0.1, 10, 21))
curve.plot().figure_.savefig(Path(__file__).parents[1] / "docs/images/curve.png", dpi=100)
