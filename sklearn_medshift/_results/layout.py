"""Version 1 of what the files hold. To change a form is to make a new version, with a migration."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import PositivityWarning, StudyWarning
from .answer import Answer, Measure, Words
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
_RECORDS = "question", "design", "parameters", "counts", "fit", "versions"
_SHARED = {
    **{"effects": _EFFECTS, "overall": _CONTRAST, "outcome": _OUTCOME, "words": _WORDS},
    **{"warnings": [str], "accepted_findings": [str], "study": dict},
}
_RESULT = _SHARED | {
    **{"means": _ESTIMATES, "shares": (_ESTIMATES, None), "reported": [str]},
    **{"mediated": (str, None), "unlinked": bool, "has_e_values": bool},
    **{"data": [str], "method": [str], "findings": [_FINDING]},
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


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} are not valid")


def _estimate_out(joint: JointEstimate) -> dict[str, Any]:
    root = [np.trim_zeros(row, "b") for row in joint.terms]
    return vars(joint) | {"covariance_root": root}


def _estimate_in(saved: dict[str, Any], names: list[str] | None) -> JointEstimate:
    values, rows = np.array(saved["values"], float), saved["covariance_root"]
    width = max(map(len, rows), default=0)
    _require(len(rows) == len(values) == len(names or values) >= max(width, 1), "estimates")
    # A full triangle fills half of the matrix, and one of lower rank more.
    _require(len(rows) * width <= 10**6 + 20 * sum(map(len, rows)), "covariances")
    _require(saved["degrees_of_freedom"] > 0, "degrees of freedom")
    terms = np.zeros((len(rows), max(width, 1)))
    for whole, row in zip(terms, rows, strict=True):
        whole[: len(row)] = row
    return JointEstimate(names, values, terms, saved["degrees_of_freedom"])


def _estimates_out(joint: JointEstimate | None) -> dict[str, Any] | None:
    if joint is None:
        return None
    return {"names": joint.names, "imputations": map(_estimate_out, joint.imputations)}


def _estimates_in(saved: dict[str, Any]) -> JointEstimate:
    parts = [_estimate_in(each, saved["names"]) for each in saved["imputations"]]
    return parts[0] if len(parts) == 1 else pooled(parts)


def _contrast_out(contrast: Mapping[str, float]) -> list[dict[str, Any]]:
    return [{"mean": mean, "coefficient": value} for mean, value in contrast.items()]


def _contrast_in(saved: list[dict[str, Any]], means: Iterable[str]) -> dict[str, float]:
    contrast = {each["mean"]: each["coefficient"] for each in saved}
    _require(contrast and contrast.keys() <= {*means}, "contrasts")
    return contrast


def _finding_out(finding: Finding) -> dict[str, Any]:
    return vars(finding) | {"of_positivity": finding.category is PositivityWarning}


def _finding_in(saved: dict[str, Any]) -> Finding:
    category = PositivityWarning if saved.pop("of_positivity") else StudyWarning
    saved["columns"] = tuple(saved["columns"])
    return Finding(**saved, category=category)


def _shared_out(source: Answer | Curve, accepted: list[str], study: Any) -> dict[str, Any]:
    effects = source.contrasts.items()
    return vars(source) | {
        "effects": [{"name": name, "contrast": _contrast_out(each)} for name, each in effects],
        "overall": _contrast_out(source.overall),
        "outcome": vars(source.outcome),
        "words": vars(source.words) | {"parts": source.words.parts.items()},
        "accepted_findings": accepted,
        "study": study,
    }


def _shared_in(saved: dict[str, Any], means: Iterable[str]) -> dict[str, Any]:
    """Takes its fields out of `saved`."""
    effects, words = saved.pop("effects"), saved.pop("words")
    _require(effects and words["rise"] in (-1, 1), "effects")
    _require(all(isinstance(saved["study"][x], dict) for x in _RECORDS), "records of the study")
    return {
        "contrasts": {each["name"]: _contrast_in(each["contrast"], means) for each in effects},
        "overall": _contrast_in(saved.pop("overall"), means),
        "outcome": Measure(**saved.pop("outcome")),
        "words": Words(**words | {"parts": dict(words["parts"])}),
    }


def result_out(answer: Answer, accepted: list[str], study: dict[str, Any]) -> Any:
    own = {
        "means": _estimates_out(answer.means),
        "shares": _estimates_out(answer.shares),
        "findings": map(_finding_out, answer.findings),
    }
    return to_json(_shared_out(answer, accepted, study) | own, _RESULT)


def result_in(content: Any) -> tuple[Answer, list[str], dict[str, Any]]:
    saved = from_json(content, _RESULT)
    means = _estimates_in(saved["means"])
    own = _shared_in(saved, means.names) | {
        "means": means,
        "shares": saved["shares"] and _estimates_in(saved["shares"]),
        "findings": [*map(_finding_in, saved["findings"])],
    }
    accepted, study = saved.pop("accepted_findings"), saved.pop("study")
    return Answer(**saved | own), accepted, study


def curve_out(
    curve: Curve, warnings: list[str], accepted: list[str], alpha: float, study: dict[str, Any]
) -> Any:
    own = {
        "means": _estimate_out(curve.means),
        "positions": [{"mean": name, "places": each} for name, each in curve.positions.items()],
        "real": curve.real.items(),
        "changes": [{"name": name, "values": each} for name, each in curve.changes.items()],
        "findings": [map(_finding_out, point) for point in curve.findings],
        "axes": [
            vars(x) | {"deltas": own}
            for x, own in zip(curve.axes, curve.points.to_numpy().T, strict=True)
        ],
        "warnings": warnings,
        "alpha": alpha,
    }
    return to_json(_shared_out(curve, accepted, study) | own, _CURVE)


def curve_in(content: Any) -> tuple[Curve, list[str], list[str], float, dict[str, Any]]:
    saved = from_json(content, _CURVE)
    axes, means = saved.pop("axes"), _estimate_in(saved["means"], None)
    names = saved["study"]["question"]["varied"] if len(axes) > 1 else ["delta"]
    deltas = pd.DataFrame(
        {x: own.pop("deltas") for x, own in zip(names, axes, strict=True)}, dtype=float
    )
    positions = {each["mean"]: np.array(each["places"], int) for each in saved["positions"]}
    changes = pd.DataFrame({each["name"]: each["values"] for each in saved["changes"]})
    inside = all(0 <= x.min() <= x.max() < len(means.values) for x in positions.values())
    lengths = {*map(len, [*positions.values(), changes, saved["findings"]])}
    _require(inside and lengths == {len(deltas)}, "points")
    own = _shared_in(saved, positions) | {
        "points": deltas,
        "means": means,
        "positions": positions,
        "real": dict(saved["real"]),
        "changes": changes,
        "findings": [[*map(_finding_in, point)] for point in saved["findings"]],
        "axes": [Axis(**each) for each in axes],
    }
    apart = "warnings", "accepted_findings", "alpha", "study"
    warnings, accepted, alpha, study = map(saved.pop, apart)
    return Curve(**saved | own), warnings, accepted, alpha, study
