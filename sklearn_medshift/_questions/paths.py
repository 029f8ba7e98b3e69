"""The overall effect along each of four paths, by recanting twins."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from .._checks import by_user_name
from .._crossfit.counterfactuals import Counterfactual, Hold, Routed
from .._data.sample import Schema
from .._estimands.base import Decomposition
from .._results.answer import OVERALL, Words
from .._results.intervals import Contrasts

# Each letter is the exposure that one factor is given: a is unchanged and b is changed. The factors
# are the outcome, any twin of the confounders, the mediators, and the confounders that those see.
_PATHS = {
    "direct": ("baa", "aaa"),
    "intermediate": ("bbaa", "baaa"),
    "intermediate_and_mediators": ("bbab", "bbaa"),
    "mediators": ("bbb", "bab"),
}


@dataclass(frozen=True)
class Paths(Decomposition):
    """The estimand that splits the overall effect into four paths and a remainder."""

    has_intermediate: bool
    has_mediators: bool

    assumptions = (
        "Beyond what the direct and indirect effects assume, the paths need no hidden confounding "
        "of the intermediate confounders with the mediators or the outcome."
    )

    def _reduced(self, letters: str) -> str:
        """The letters with those of absent factors made alike, so that their paths are 0."""
        y, *twin, z, between = list(letters)
        if not self.has_intermediate:
            return y + (z if self.has_mediators else y) + y
        return letters if self.has_mediators else y + y + [*twin, between][0]

    @property
    def _terms(self) -> dict[str, list[tuple[str, int]]]:
        """Each path's means, as letters with signs.

        A path's contrast is taken less its value at no change, where c is a second draw like a.
        """
        side = self.ends["unchanged"].side
        again = "a" if isinstance(side, Hold) and side.constant is not None else "c"
        return {
            path: [
                (self._reduced(letters).replace("b", letter), sign * outer_sign)
                for letter, outer_sign in (("b", 1), (again, -1))
                for letters, sign in zip(pair, (1, -1), strict=True)
            ]
            for path, pair in _PATHS.items()
        }

    @property
    def means(self) -> dict[str, Counterfactual]:
        ends = self.ends
        means = dict[str, Counterfactual](ends)
        used = {name for contrast in self.contrasts.values() for name in contrast}
        for letters, _ in (term for terms in self._terms.values() for term in terms):
            if (name := _name(letters)) in used and name not in means:
                sides = (
                    ends["unchanged"].side,
                    ends["changed" if "b" in letters else "unchanged"].side,
                )
                y, *twin, z, between = (int(letter != "a") for letter in letters)
                means[name] = Routed(sides, y, z, between, *twin)
        return means

    @property
    def contrasts(self) -> Contrasts:
        overall = {"changed": self.rise, "unchanged": -self.rise}
        contrasts, remainder = {}, Counter[str]()
        for path, terms in self._terms.items():
            contrast = Counter[str]()
            for letters, sign in terms:
                contrast[_name(letters)] += int(self.rise) * sign
            remainder.subtract(contrast)
            contrasts[path] = contrast
        remainder.update({name: int(sign) for name, sign in overall.items()})
        every = contrasts | {"remainder": remainder}
        # An empty contrast could not be saved.
        kept = {
            effect: {name: sign for name, sign in contrast.items() if sign}
            for effect, contrast in every.items()
        }
        return {effect: contrast or {"unchanged": 0} for effect, contrast in kept.items()} | {
            OVERALL: overall
        }

    def words(self, schema: Schema) -> Words:
        return self._words(
            schema,
            title="The overall effect along each path",
            effects=[
                "direct: straight from the exposure to the outcome.",
                "intermediate: through the intermediate confounders, and around the mediators.",
                "intermediate_and_mediators: through those confounders and then the mediators.",
                "mediators: through the mediators alone.",
                "remainder: what belongs to no one path. It is zero if the intermediate "
                "confounders confound nothing, so its p-value tests whether they matter here.",
                "overall: their sum, the change that would really be seen.",
            ],
            means=[
                "unchanged, changed: the means that would really be seen.",
                "In the other names, each letter is the exposure that one factor is given: b is "
                "changed, and a and c are not. The factors are the outcome, any twin of the "
                "intermediate confounders, the mediators, and the confounders that those see.",
            ],
            parts={
                "direct": "goes straight to the outcome",
                "intermediate": "runs through the intermediate confounders alone",
                "intermediate_and_mediators": "through those and then the mediators",
                "mediators": "through the mediators alone",
            },
        )


def columns_on_paths(schema: Schema) -> dict[str, list[Any]]:
    """The names of the columns at each node of the causal graph."""
    by_role: dict[str, Any] = {
        "exposure": schema.exposures,
        "intermediate": schema.intermediate,
        "mediators": schema.mediators,
        "outcome": (schema.outcome,),
    }
    return {role: [*by_user_name(x.name for x in columns)] for role, columns in by_role.items()}


def _name(letters: str) -> str:
    """The name that the user sees for the mean with these letters."""
    if len(letters) == 3 and len(set(letters)) == 1:
        return "changed" if letters[0] == "b" else "unchanged"
    return f"{'linked' if len(letters) == 3 else 'twinned'}_{letters}"
