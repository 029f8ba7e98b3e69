"""Two real cohorts, and simulated studies whose effects are known."""

from ._cohorts import load_nhefs, load_wages
from ._simulated import make_mediation

__all__ = ["load_nhefs", "load_wages", "make_mediation"]
