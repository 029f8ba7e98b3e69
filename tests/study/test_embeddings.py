"""An embedding counts as its numbers, and a sparse matrix as its dense form."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    PolicyTree,
    Result,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift._runtime import workers
from tests.helpers import LINEAR, assert_same_effects, words

N = 400
FAST = LINEAR | {"cv": 2}
DESIGN = {"sample_weight": np.linspace(0, 2, N), "groups": np.arange(N) // 4}
pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")


def tables(seed=0, gaps=(), length=3):
    """A table with two embeddings, the same with a column for each number, and y."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({name: rng.integers(2, size=N) for name in ("a", "b")})
    X["z"] = 0.5 * X["a"] + rng.normal(size=N)
    vectors = {"user": rng.normal(size=(N, 3)), "visit": rng.normal(size=(N, length))}
    vectors["visit"][:, 0] += 0.5 * X["a"]
    y = X["a"] + X["z"] + vectors["user"][:, 1] + vectors["visit"][:, 0] + rng.normal(size=N)
    spread = X.copy()
    for name, numbers in vectors.items():
        lacks = (rng.random(N) < 0.05) & (name in gaps)
        X[name] = [None if gap else row.tolist() for gap, row in zip(lacks, numbers, strict=True)]
        numbers[lacks] = np.nan
        spread = spread.join(pd.DataFrame(numbers).add_prefix(name))
    return X, spread, y


def grid(user, visit, **options):
    roles = {"exposure": "a", "mediators": ["z", *visit], "covariates": user}
    return InterventionalMediation(**FAST | roles | options)


def as_intermediate(user, visit, **options):
    return grid(user, [], intermediate=visit, **options)


def two_exposures(user, visit, **options):
    both = JointIntervention([("a", IPSI(2)), ("b", IPSI(2))])
    roles = {"exposure": ["a", "b"], "mediators": visit, "covariates": user}
    return StochasticInterventionalMediation(both, **FAST | roles | options)


def over_time(user, visit, **options):
    roles = {"exposure": ["a", "b"], "confounders": [[], user], "mediators": [visit, "z"]}
    return LongitudinalMediation(IPSI(2), **FAST | roles | options)


def numbers_of(name, length=3):
    return [f"{name}{j}" for j in range(length)]


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
@pytest.mark.parametrize(
    ("make", "missing"),
    [
        (grid, "adjust"),
        (as_intermediate, "adjust"),
        (two_exposures, "adjust"),
        (over_time, "adjust"),
        (over_time, "continue"),
    ],
)
def test_it_is_its_numbers_with_weights_clusters_gaps_and_new_rows(make, missing, tmp_path):
    (X, spread, y), (new, new_spread, new_y) = (tables(k, ("user", "visit")) for k in (0, 1))
    model = make(["user"], ["visit"], missing=missing).fit(X, y, **DESIGN)
    plain = make(numbers_of("user"), numbers_of("visit"), missing=missing).fit(spread, y, **DESIGN)
    assert_same_effects(model, plain)
    np.testing.assert_allclose(
        model.without_data().evaluate(new, new_y, **DESIGN),
        plain.evaluate(new_spread, new_y, **DESIGN),
    )
    np.testing.assert_allclose(model.predict(new), plain.predict(new_spread))
    model.result().save(tmp_path / "fit.json")
    assert "user (3 numbers)" in words(Result.load(tmp_path / "fit.json").summary())


FORMS = {
    "arrays": lambda X: X.to_arrow().to_pandas(),
    "polars lists": lambda X: X,
    "polars arrays": lambda X: X.cast({"user": pl.Array(pl.Float64, 3)}),
    "arrow": lambda X: X.to_arrow(),
    "arrow in pandas": lambda X: X.to_arrow().to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_container(form):
    X, spread, y = tables(gaps=["user"])
    given = FORMS[form](pl.DataFrame({name: X[name].tolist() for name in X}))
    assert_same_effects(
        grid(["user"], [], missing="adjust").fit(given, y),
        grid(numbers_of("user"), [], missing="adjust").fit(spread, y),
    )


def test_questions_take_the_name_of_the_column():
    X, spread, y = tables()
    model = grid(["user"], ["visit"]).fit(X, y)
    plain = grid(numbers_of("user"), numbers_of("visit")).fit(spread, y)
    blocks = {"z": "z", "visit": numbers_of("visit")}
    pd.testing.assert_frame_equal(model.effects_by_mediator(), plain.effects_by_mediator(blocks))
    np.testing.assert_allclose(
        model.effect_modifiers("user"), plain.effect_modifiers(numbers_of("user"))
    )
    held = dict(zip(numbers_of("visit"), [0.2, 0, -0.1], strict=True))
    np.testing.assert_allclose(
        model.controlled_direct_effect({"z": 0, "visit": [*held.values()]}, window=2),
        plain.controlled_direct_effect({"z": 0, **held}, window=2),
    )
    # Of y's variance without it, the one number that matters has a half.
    assert model.sensitivity(benchmark="user").benchmarks["cf_y"].to_dict() == {
        "user": pytest.approx(0.5, abs=0.1)
    }
    assert "through z and visit" in words(model.summary())


def test_a_long_embedding_is_the_one_mediator_of_a_fit_with_the_others_as_confounders():
    X, _, y = tables(length=12)
    X["z"] = X["z"].mask(X.index % 20 == 0)
    each = grid(["user"], ["visit"], missing="adjust").fit(X, y).effects_by_mediator()
    alone = grid(["user"], [], missing="adjust", mediators="visit", intermediate="z").fit(X, y)
    np.testing.assert_allclose(each.loc["visit"], alone.effects_.loc["indirect"], atol=1e-4)


def test_a_rule_can_use_one_number():
    X, spread, y = tables()
    gains = spread["user2"] > 0
    tree = PolicyTree(grid(["user"], []), greater_is_better=True, max_depth=1)
    tree.fit(X, y + X["a"] * np.where(gains, 5, -8))
    assert tree.rules_["rule"].str.startswith("user[2]").all()
    assert (tree.predict(X[["user"]]) == gains).mean() > 0.9


def test_a_learner_gets_it_whole_if_it_asks_and_otherwise_in_columns():
    X, spread, y = tables()
    stack = make_column_transformer(
        (FunctionTransformer(np.stack), "user"), remainder="passthrough"
    )
    plain = grid(numbers_of("user"), [], outcome_learner=Ridge()).fit(spread, y)
    for learner in make_pipeline(stack, Ridge()), Ridge():
        model = grid(["user"], [], outcome_learner=learner, learner_input="frame").fit(X, y)
        assert_same_effects(model, plain)
    assert model.nuisance_features_["outcome"] == ["a", "user_0", "user_1", "user_2", "z"]


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("'user' holds vectors of different lengths, from 2 to 3", lambda x: x[: 2 + (x[0] > 0)]),
        ("covariate 'user' has .* missing values", lambda x: x if x[0] > 0 else None),
        ("covariate 'user' has .* missing values", lambda x: [*x, None if x[0] > 0 else 1]),
        ("'user' has 400 infinite", lambda x: [*x, np.inf]),
        ("'user' holds vectors that were printed as text", str),
        ("'user' holds objects such as lists", lambda x: [x, x]),
    ],
)
def test_refusals_name_the_column(message, change):
    X, _, y = tables()
    with pytest.raises((ValueError, TypeError), match=message):
        grid(["user"], []).fit(X.assign(user=X["user"].map(change)), y)


def test_it_is_no_exposure_and_keeps_its_length_and_warns_once():
    X, _, y = tables()
    with pytest.raises(TypeError, match="The exposure 'visit' holds objects"):
        grid(["user"], [], exposure="visit").fit(X, y)
    model = grid(["user"], []).fit(X, y)
    with pytest.raises(ValueError, match=r"'user' held vectors of 3 numbers in fit.*one of 2"):
        model.predict(X.assign(user=X["user"].str[:2]))
    with pytest.warns(StudyWarning, match=r"'user.*outside the range") as caught:
        model.predict(X.assign(user=list(100 * np.stack(X["user"]))))
    assert len(caught) == 1


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.lil_array])
def test_a_sparse_matrix_is_its_dense_form(form):
    _, spread, y = tables(gaps=["user"])
    X = spread.mask(spread.abs() < 0.3, 0).to_numpy()[:, :6]
    for model in (
        InterventionalMediation(exposure=0, mediators=2, **FAST),
        LongitudinalMediation(IPSI(2), exposure=[0, 1], mediators=[[], 2], **FAST),
    ):
        answers = []
        for given in X, form(X):
            model.set_params(missing="adjust").fit(given, y, **DESIGN)
            answers.append([model.effects_, model.evaluate(given, y)])
        np.testing.assert_array_equal(*answers)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((N, 100_000), "Comparing 100,000 columns.*TruncatedSVD"),
        ((100_000, 2002), "Encoding 100,000 rows by 2,000 columns.*TruncatedSVD"),
        ((200_000, 3002), "200,000 rows by 3,000 columns, over the limit"),
    ],
)
def test_a_sparse_matrix_that_is_too_large_is_refused_unread(shape, message, monkeypatch):
    monkeypatch.setattr(workers, "available_memory", lambda: 2e9)
    with pytest.raises(ValueError, match=message):
        InterventionalMediation(exposure=0, mediators=1).fit(
            sparse.csr_array(shape), np.arange(shape[0])
        )
