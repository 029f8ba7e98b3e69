import numpy as np
import pytest

from sklearn_medshift.datasets import load_nhefs, load_pbcseq, make_mediation
from tests.helpers import (
    KINDS,
    TRUTHS,
)


@pytest.mark.parametrize(
    "row", TRUTHS.itertuples(), ids=lambda r: f"{r.scenario}-{r.kind}{r.delta}"
)
def test_the_datasets_know_their_truth(row):
    means = make_mediation(row.scenario, 10).true_means(KINDS[row.kind](row.delta))
    expected = row.theta_1_0, row.theta_2_delta, row.theta_1_delta, row.theta_2_0
    np.testing.assert_allclose(means, expected, atol=20 * row.mc_error)


def test_nhefs():
    nhefs = load_nhefs()
    assert len(nhefs.data) == len(nhefs.target) == 1629 - 63 - 33
    assert not nhefs.data.isna().any().any()
    assert "no medical finding" in nhefs.DESCR


def test_the_second_study_has_the_same_people():
    first, second = load_nhefs(), load_nhefs("blood_pressure")
    assert "wt82_71" not in first.data
    assert second.target.equals(first.data["dbp"])
    assert ((second.data["wt82_71"] >= 5) == first.data["gained_5kg"]).all()
    assert set(second.data) == {"qsmk", "wt82_71", *second.roles["covariates"]}
    with pytest.raises(ValueError, match="study must be one of"):
        load_nhefs("weight")


def test_the_clinic_visits_are_described_and_precede_each_patient_s_end():
    pbcseq = load_pbcseq()
    patients = pbcseq.frame.drop_duplicates("id")
    assert patients["penicillamine"].value_counts().to_dict() == {1: 158, 0: 154}
    assert (pbcseq.frame["day"] < pbcseq.frame["time"]).all()
    assert all(f"\n  {name} " in pbcseq.DESCR for name in pbcseq.frame)
