"""What the names "linear", "auto" and "thorough" stand for.

To the rooms above they are one learner: `resolve` a name for a `Problem`, fit it and predict.
"""

from .libraries import QUICK
from .preset import PRESETS, Preset, Tuning, is_flexible, require_libraries, resolve
from .prognosis import Prognosis, fit_prognosis
from .screening import screen

__all__ = [
    "PRESETS",
    "QUICK",
    "Preset",
    "Prognosis",
    "Tuning",
    "fit_prognosis",
    "is_flexible",
    "require_libraries",
    "resolve",
    "screen",
]
