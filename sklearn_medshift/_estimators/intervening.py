"""What the estimators that take an intervention share."""

from typing import Any

from .._analysis.curve import trace_curve
from .._audit.curve import audit_curve, audit_point
from .._reporting.curves import EffectCurve
from .._results.finding import read_accepted
from .._runtime.notices import one_thread
from ..interventions._base import Intervention
from .base import Mediation


def check_intervention(parameter: str, given: Any) -> None:
    if not isinstance(given, Intervention):
        raise TypeError(
            f"{parameter} must be an IPSI, ExponentialTilt, MTPShift, ModifiedTreatmentPolicy, "
            f"FixedExposure or JointIntervention, such as IPSI(delta=2); got {given!r}."
        )
    given._check_delta()


class Intervening(Mediation):
    def effect_curve(self, deltas: Any, alpha: float = 0.05) -> EffectCurve:
        """The effects at each delta, from the fitted nuisances.

        For one exposure at one time no learner is fitted, except a density ratio at each delta for
        a shift or a policy on a continuous exposure. With several exposures or visits, the
        regressions that depend on delta are fitted again, so each point costs about half a fit.

        Parameters
        ----------
        deltas : array-like of shape (n_points,), or dict of them
            Up to 10,000 values of the intervention's delta. For a `JointIntervention`, give a dict
            by column; every combination is tried, and other columns keep their deltas.
        alpha : float, default=0.05
            One minus the level of the intervals and bands.

        Returns
        -------
        EffectCurve
        """
        analysis, estimates = self._fitted(alpha)
        accepted = read_accepted(self.accepted_findings)
        with one_thread():
            traced = trace_curve(analysis, estimates, deltas, audit_point)
            curve, findings = audit_curve(*traced, accepted)
            self._warn(findings)
            warned = self._answer.without_rows().warnings
            record = self._study_record()
            if len(curve.axes) > 1:
                record["question"]["varied"] = list(curve.points)
            return EffectCurve(curve, warned, sorted(accepted), alpha, record)
