"""Three real cohorts, and simulated studies whose effects are known.

Read `_simulated.py` first: it draws a study from the equations in `_scenarios.py`, and computes its
true effects. `_cohorts.py` loads the real data.
"""

from ._cohorts import load_nhefs, load_pbcseq, load_wages
from ._simulated import make_mediation

__all__ = ["load_nhefs", "load_pbcseq", "load_wages", "make_mediation"]
