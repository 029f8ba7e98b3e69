import numpy as np
import pytest

from sklearn_medshift.datasets import load_nhefs, make_mediation
from tests.helpers import (
    KINDS,
    TRUTHS,
)


@pytest.mark.parametrize("row", TRUTHS.itertuples(), ids=lambda r: f"{r.law}-{r.kind}{r.delta}")
def test_the_datasets_know_their_truth(row):
    means = make_mediation(row.law, 10).true_means(KINDS[row.kind](row.delta))
    expected = row.theta_1_0, row.theta_2_delta, row.theta_1_delta, row.theta_2_0
    np.testing.assert_allclose(means, expected, atol=20 * row.mc_error)


def test_nhefs():
    nhefs = load_nhefs()
    assert len(nhefs.data) == len(nhefs.target) == 1629 - 63 - 33
    assert not nhefs.data.isna().any().any()
    assert "no medical finding" in nhefs.DESCR
