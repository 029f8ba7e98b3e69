"""How interventions are named in warnings and reports."""

import pytest

from sklearn_medshift import IPSI, FixedExposure, JointIntervention, StudyWarning
from tests.storage.samples import at_one_time, imputed, policy

FIXED, NUDGE = ("other", FixedExposure(1)), ("arm", IPSI(2))


@pytest.mark.parametrize(
    ("parts", "start"),
    [
        ([FIXED], ""),
        ([FIXED, NUDGE], "At delta=2 for arm: "),
        ([("other", policy(lambda a, W: 0 * a + 1)), NUDGE], "At delta=2 for arm: "),
    ],
)
def test_an_intervention_with_no_delta_is_not_given_one(parts, start):
    X, y = imputed(0)
    X["other"] = X["arm"] ^ (X.index % 200 == 0)
    with pytest.warns(StudyWarning) as caught:
        model = at_one_time(JointIntervention(parts), ["arm", "other"]).fit(X, y)
    assert any(str(warning.message).startswith(start) for warning in caught)
    assert "None" not in repr(model.summary())
