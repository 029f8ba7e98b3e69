"""What follows from the four parts of a total effect."""

from typing import Any

from .._inference.intervals import JointEstimate
from .._inference.simultaneous import LargestError

_INTERACTIONS = ["reference_interaction", "mediated_interaction"]
_SUMS = {
    "pure_direct": ["controlled_direct", "reference_interaction"],
    "total_indirect": ["mediated_interaction", "pure_indirect"],
    "total_direct": ["controlled_direct", *_INTERACTIONS],
    "pure_indirect": ["pure_indirect"],
}


def four_way_details(parts: JointEstimate, alpha: float, seed: int) -> dict[str, Any]:
    sums = parts.contrast({name: dict.fromkeys(own, 1.0) for name, own in _SUMS.items()})
    p_value = LargestError(parts.only(_INTERACTIONS), seed).test()[1]
    return {"decompositions": sums.table(alpha), "interaction_p_value": p_value}
