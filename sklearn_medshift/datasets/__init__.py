"""Two real cohorts, and simulated studies whose effects are known."""

from ._nhefs import load_nhefs
from ._simulated import make_mediation
from ._wages import load_wages

__all__ = ["load_nhefs", "load_wages", "make_mediation"]
