"""What the questions share that are put to a fit of one time, about the fit's own change."""

from dataclasses import dataclass, replace
from typing import Any, cast

from ..._results.answer import Words
from ..._study.sample import Schema
from ..chain.counterfactuals import Routed
from ..counterfactuals import GridMean
from .base import Estimand


@dataclass(frozen=True)
class Further(Estimand):
    asked: Estimand

    scored_mean = "changed"

    @property
    def rise(self) -> float:
        return self.asked.rise

    @property
    def ends(self) -> dict[str, GridMean | Routed]:
        """The two means of the real world whose difference is the overall effect."""
        means, changed = self.asked.means, self.asked.scored_mean
        (unchanged,) = set(self.asked.contrasts[self.asked.whole]) - {changed}
        ends = {"unchanged": means[unchanged].real, "changed": means[changed].real}
        return cast(dict[str, GridMean | Routed], ends)

    def unlinks(self, schema: Schema) -> bool:
        return False

    def settings(self, schema: Schema) -> dict[str, Any]:
        return self.asked.settings(schema) | {"question": type(self).__name__}

    def _words(self, schema: Schema, **own: Any) -> Words:
        plain = {"offset": "", "offset_in_tests": "", "quotes_proportion": False, "parts": {}}
        return replace(self.asked.words(schema), **plain | own)  # type: ignore[arg-type]
