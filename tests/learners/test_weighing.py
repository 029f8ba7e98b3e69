import numpy as np
import pytest

from sklearn_medshift.learners._stack import weigh_by_squared_error


@pytest.mark.parametrize("gap", [0, 1e-14, 1e-9])
def test_members_that_agree_share_the_weight_of_one(gap):
    rng = np.random.default_rng(0)
    y, first, second, noise = rng.normal(size=(4, 40))
    members = np.array([y + first, y + first + gap * noise, y + 2 * second, y + first])
    mix = weigh_by_squared_error(members, y, np.full(40, 1 / 40))[1]
    apart = first - 2 * second
    assert mix.min() >= 0
    assert mix[2] / mix.sum() == pytest.approx(first @ apart / (apart @ apart))
