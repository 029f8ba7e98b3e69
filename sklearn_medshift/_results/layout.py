"""The fields of a saved result and of a saved curve, and how each is written and read.

These are the forms of version 3. To change a form is to make a new version, with a migration. A
function that ends in `_out` prepares an object for saving, and one in `_in` rebuilds it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import PositivityWarning, StudyWarning
from .answer import Answer, Family, Measure, Member, Words
from .curve import Axis, Curve
from .files import LABEL, from_json, to_json
from .finding import Finding
from .intervals import JointEstimate
from .pooling import pooled

# Whatever has an order is a list, since JSON's objects have none.
_ESTIMATE = {"values": [float], "covariance_root": [[float]], "degrees_of_freedom": float}
_ESTIMATES = {"names": [str], "imputations": [_ESTIMATE]}
_CONTRAST = [{"mean": str, "coefficient": float}]
_EFFECTS = [{"name": str, "contrast": _CONTRAST}]
_OUTCOME = {"name": LABEL, "phrase": str, "non_negative": bool, "is_proportion": bool}
_WORDS = {
    **dict.fromkeys(["title", "action", "sign", "question", "offset", "offset_in_tests"], str),
    **{"effects": [str], "means": [str], "rise": int, "quotes_proportion": bool},
    "parts": [[str]],
}
_FINDING = {
    **{"kind": str, "columns": [LABEL], "text": str, "cure": str},
    **dict.fromkeys(["serious", "is_caveat", "accepted", "of_positivity"], bool),
}
_MEMBER = {"label": LABEL, "outcome": _OUTCOME, "is_risk_or_rate": bool}
_FAMILY = {"axis": str, "members": [_MEMBER], "seed": int}
_RECORDS = "question", "design", "parameters", "counts", "fit", "versions"
_SHARED = {
    **{"effects": _EFFECTS, "overall": _CONTRAST, "outcome": _OUTCOME, "words": _WORDS},
    **{"warnings": [str], "accepted_findings": [str], "study": dict},
}
_RESULT = _SHARED | {
    **{"means": _ESTIMATES, "shares": (_ESTIMATES, None), "reported": [str]},
    **{"mediated": (str, None), "unlinked": bool, "has_e_values": bool, "is_risk_or_rate": bool},
    **{"data": [str], "method": [str], "findings": [_FINDING], "family": (_FAMILY, None)},
}
_CURVE = _SHARED | {
    # One for each exposure that is varied, with its delta at every point.
    "axes": [{"label": str, "log_scale": bool, "no_change": (float, None), "deltas": [float]}],
    "means": _ESTIMATE,
    "positions": [{"mean": str, "places": [int]}],
    "real": [[str]],
    "changes": [{"name": str, "values": [float]}],
    "findings": [[_FINDING]],
    "alpha": float,
    "seed": int,
}


def result_out(answer: Answer, accepted: list[str], study: dict[str, Any]) -> Any:
    """Return the JSON content of a saved result."""
    fields = {
        "means": _estimates_out(answer.means),
        "shares": _estimates_out(answer.shares),
        "findings": map(_finding_out, answer.findings),
        "family": answer.family and _family_out(answer.family),
    }
    return to_json(_shared_out(answer, accepted, study) | fields, _RESULT)


def result_in(content: Any) -> tuple[Answer, list[str], dict[str, Any]]:
    """Return the answer, the accepted kinds of finding and the study record of a saved result."""
    saved = from_json(content, _RESULT)
    means, family = _estimates_in(saved["means"]), saved["family"]
    names = means.names if family is None else [name.partition(": ")[2] for name in means.names]
    fields = _shared_in(saved, names) | {
        "family": family and _family_in(family, names),
        "means": means,
        "shares": saved["shares"] and _estimates_in(saved["shares"]),
        "findings": [*map(_finding_in, saved["findings"])],
    }
    accepted, study = saved.pop("accepted_findings"), saved.pop("study")
    return Answer(**saved | fields), accepted, study


def curve_out(
    curve: Curve, warnings: list[str], accepted: list[str], alpha: float, study: dict[str, Any]
) -> Any:
    """Return the JSON content of a saved curve."""
    fields = {
        "means": _estimate_out(curve.means),
        "positions": [{"mean": name, "places": places} for name, places in curve.positions.items()],
        "real": curve.real.items(),
        "changes": [{"name": name, "values": column} for name, column in curve.changes.items()],
        "findings": [map(_finding_out, point) for point in curve.findings],
        "axes": [
            vars(axis) | {"deltas": deltas}
            for axis, deltas in zip(curve.axes, curve.points.to_numpy().T, strict=True)
        ],
        "warnings": warnings,
        "alpha": alpha,
    }
    return to_json(_shared_out(curve, accepted, study) | fields, _CURVE)


def curve_in(content: Any) -> tuple[Curve, list[str], list[str], float, dict[str, Any]]:
    """Rebuild from a saved curve's content the arguments that `curve_out` was given."""
    saved = from_json(content, _CURVE)
    axes, means = saved.pop("axes"), _estimate_in(saved["means"], None)
    names = saved["study"]["question"]["varied"] if len(axes) > 1 else ["delta"]
    deltas = pd.DataFrame(
        {name: axis.pop("deltas") for name, axis in zip(names, axes, strict=True)}, dtype=float
    )
    positions = {entry["mean"]: np.array(entry["places"], int) for entry in saved["positions"]}
    changes = pd.DataFrame({change["name"]: change["values"] for change in saved["changes"]})
    inside = all(
        0 <= places.min() <= places.max() < len(means.values) for places in positions.values()
    )
    lengths = {*map(len, [*positions.values(), changes, saved["findings"]])}
    _require(inside and lengths == {len(deltas)}, "points")
    fields = _shared_in(saved, positions) | {
        "points": deltas,
        "means": means,
        "positions": positions,
        "real": dict(saved["real"]),
        "changes": changes,
        "findings": [[*map(_finding_in, point)] for point in saved["findings"]],
        "axes": [Axis(**axis) for axis in axes],
    }
    other_keys = "warnings", "accepted_findings", "alpha", "study"
    warnings, accepted, alpha, study = map(saved.pop, other_keys)
    return Curve(**saved | fields), warnings, accepted, alpha, study


def _shared_out(source: Answer | Curve, accepted: list[str], study: Any) -> dict[str, Any]:
    """Return the fields of an answer or a curve, with those that both have prepared for saving."""
    effects = source.contrasts.items()
    return vars(source) | {
        "effects": [
            {"name": name, "contrast": _contrast_out(contrast)} for name, contrast in effects
        ],
        "overall": _contrast_out(source.overall),
        "outcome": vars(source.outcome),
        "words": vars(source.words) | {"parts": source.words.parts.items()},
        "accepted_findings": accepted,
        "study": study,
    }


def _shared_in(saved: dict[str, Any], means: Iterable[str]) -> dict[str, Any]:
    """Rebuild the fields that an answer and a curve share, and remove them from `saved`."""
    effects, words = saved.pop("effects"), saved.pop("words")
    _require(effects and words["rise"] in (-1, 1), "effects")
    _require(
        all(isinstance(saved["study"][record], dict) for record in _RECORDS), "records of the study"
    )
    return {
        "contrasts": {
            effect["name"]: _contrast_in(effect["contrast"], means) for effect in effects
        },
        "overall": _contrast_in(saved.pop("overall"), means),
        "outcome": Measure(**saved.pop("outcome")),
        "words": Words(**words | {"parts": dict(words["parts"])}),
    }


def _family_out(family: Family) -> dict[str, Any]:
    members = [vars(member) | {"outcome": vars(member.outcome)} for member in family.members]
    return vars(family) | {"members": members}


def _family_in(saved: dict[str, Any], names: list[str]) -> Family:
    """Rebuild a family, whose members must each have the same means, with these `names`."""
    members = [Member(**x | {"outcome": Measure(**x["outcome"])}) for x in saved["members"]]
    _require(names == [*dict.fromkeys(names)] * len(members), "outcomes")
    return Family(saved["axis"], members, saved["seed"])


def _estimate_out(joint: JointEstimate) -> dict[str, Any]:
    root = [np.trim_zeros(row, "b") for row in joint.terms]
    return vars(joint) | {"covariance_root": root}


def _estimate_in(saved: dict[str, Any], names: list[str] | None) -> JointEstimate:
    """Rebuild an estimate, restoring the zeros that were trimmed from its covariance's root."""
    values, rows = np.array(saved["values"], float), saved["covariance_root"]
    width = max(map(len, rows), default=0)
    _require(len(rows) == len(values) == len(names or values) >= max(width, 1), "estimates")
    # A full triangle fills half of the matrix, and one of lower rank more.
    _require(len(rows) * width <= 10**6 + 20 * sum(map(len, rows)), "covariances")
    _require(saved["degrees_of_freedom"] > 0, "degrees of freedom")
    terms = np.zeros((len(rows), max(width, 1)))
    for padded_row, row in zip(terms, rows, strict=True):
        padded_row[: len(row)] = row
    return JointEstimate(names, values, terms, saved["degrees_of_freedom"])


def _estimates_out(joint: JointEstimate | None) -> dict[str, Any] | None:
    if joint is None:
        return None
    return {"names": joint.names, "imputations": map(_estimate_out, joint.imputations)}


def _estimates_in(saved: dict[str, Any]) -> JointEstimate:
    parts = [_estimate_in(imputation, saved["names"]) for imputation in saved["imputations"]]
    return parts[0] if len(parts) == 1 else pooled(parts)


def _contrast_out(contrast: Mapping[str, float]) -> list[dict[str, Any]]:
    return [{"mean": mean, "coefficient": value} for mean, value in contrast.items()]


def _contrast_in(saved: list[dict[str, Any]], means: Iterable[str]) -> dict[str, float]:
    contrast = {term["mean"]: term["coefficient"] for term in saved}
    _require(contrast and contrast.keys() <= {*means}, "contrasts")
    return contrast


def _finding_out(finding: Finding) -> dict[str, Any]:
    return vars(finding) | {"of_positivity": finding.category is PositivityWarning}


def _finding_in(saved: dict[str, Any]) -> Finding:
    category = PositivityWarning if saved.pop("of_positivity") else StudyWarning
    saved["columns"] = tuple(saved["columns"])
    return Finding(**saved, category=category)


def _require(holds: Any, what: str) -> None:
    """Refuse the content of a file unless a condition on it holds."""
    if not holds:
        raise ValueError(f"its {what} are not valid")
