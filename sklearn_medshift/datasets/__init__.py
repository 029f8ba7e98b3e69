"""A real cohort, and simulated studies whose effects are known."""

from ._nhefs import load_nhefs
from ._simulated import make_mediation

__all__ = ["load_nhefs", "make_mediation"]
