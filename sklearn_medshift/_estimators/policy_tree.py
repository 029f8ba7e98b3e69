"""A shallow tree of whom to intervene on."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._audit.questions import check_judges, check_leaves, check_rule_column
from .._checks import by_user_name, check_flag, check_option, is_integer, is_number, listing
from .._crossfit.choice import single_regressor
from .._data.frames import Frame, column_names
from .._questions.analysis import Analysis
from .._questions.policy import choose_policy, gain_of, leaves_table, read_like, read_rule_columns
from .._questions.support import holes_to_avoid
from .._reporting.decisions import draw_tree, gain_label
from .._reporting.document import Document, Section, with_axes
from .._runtime.callers import blaming_a_subsample
from .._runtime.notices import one_thread, recording_warnings
from .._typing import Array
from .base import forget_fit
from .wrappers import NEEDS, Wrapper, design_in, final_step, gains_of, transformed

_DEEPEST = 5
_EFFECTS = "overall", "direct", "indirect", "total"


class PolicyTree(Wrapper):
    """Learn a few readable rules for whom to intervene on, and what they gain.

    Two thirds of the rows, or of the clusters, choose the rules. The other third judges them, so
    the intervals are not flattered by the choice. The rules use the estimator's covariates alone.

    Parameters
    ----------
    estimator : a mediation estimator
        Or a pipeline that ends in one. In a ``FrozenEstimator`` it is not fitted again. Its
        ``random_state`` also fixes which rows choose.
    greater_is_better : bool
        Whether a greater outcome is better, whatever the estimator's sign.
    effect : {"overall", "direct", "indirect", "total"}, default="overall"
        What counts as the benefit. Only the overall effect is what would really be seen.
    max_depth : int, default=2
        The most conditions in a rule, from 1 to 5. Those that keep a rule out of a region in
        which the data do not show the intervention come on top.
    cost : float, default=0.0
        The cost of intervening on one person, in the outcome's units.
    budget : float, optional
        The largest share of people to intervene on, from 0 to 1.

    Attributes
    ----------
    rules_ : DataFrame
        For each leaf: its ``rule``, whether to ``intervene``, its ``share`` of people, the mean
        gain of intervening on them net of the cost (with the columns of ``effects_``), and
        ``low_support``, which marks a leaf that the data cannot support: one that is left alone
        for that reason, or a chosen one that is in doubt.
    gain_ : DataFrame
        Rows ``against_nobody`` and ``against_everybody``, with the columns of ``effects_``. Each
        is a mean over everybody, net of the cost, and more is better.
    verdict_ : str
        What was found, in a sentence. If the data cannot tell people apart, it says so.
    estimator_ : estimator
        The fitted copy.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 600, random_state=0)
    >>> model = InterventionalMediation(**study.roles, n_repeats=1, random_state=0)
    >>> tree = PolicyTree(model, greater_is_better=True, cost=100).fit(study.data, study.target)
    >>> int(tree.predict(study.data).sum()), tree.gain_.index.tolist()
    (0, ['against_nobody', 'against_everybody'])
    """

    rules_: pd.DataFrame
    gain_: pd.DataFrame
    verdict_: str

    def __init__(
        self,
        estimator: Any,
        *,
        greater_is_better: bool,
        effect: str = "overall",
        max_depth: int = 2,
        cost: float = 0.0,
        budget: float | None = None,
    ) -> None:
        self.estimator = estimator
        self.greater_is_better = greater_is_better
        self.effect = effect
        self.max_depth = max_depth
        self.cost = cost
        self.budget = budget

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        strata: Any = None,
        **params: Any,
    ) -> "PolicyTree":
        """Fit the estimator, then choose and judge the rules.

        The arguments are the estimator's. With metadata routing on, they and any further
        ``params`` also reach the steps of a pipeline that ask for them.
        """
        forget_fit(self)
        self._check()
        metadata = {"sample_weight": sample_weight, "groups": groups, "strata": strata, **params}
        estimator, analysis = self._fit_inner(X, y, metadata)
        inner, columns = final_step(estimator, NEEDS), self._read(estimator, analysis, X, metadata)
        learners = single_regressor("auto", frames=False, weighted=True)
        settings = {"greater_is_better": self.greater_is_better, "cost": float(self.cost)}
        with one_thread(), blaming_a_subsample(), recording_warnings() as warned:
            gains = gains_of(inner, analysis, self.effect, learners=learners, **settings)
            holes = holes_to_avoid(analysis, columns)
            policy = choose_policy(gains, columns, self.max_depth, self.budget, holes)
            gain, rules = gain_of(policy, gains).table(), leaves_table(policy, gains, 0.05)
            chosen = rules["rule"][rules["intervene"]].items()
            leaves = {rule: np.flatnonzero(policy.leaves == j) for j, rule in chosen}
            doubts = check_leaves(analysis, leaves)
            inner._warn([*check_judges(analysis, policy.judges), *doubts.values()])
        low_support = rules["rule"].isin(list(doubts)) | policy.unsupported
        self.gain_, self.rules_ = gain, rules.assign(low_support=low_support)
        self._tree, self._warnings = policy.tree, inner._answer.warnings + warned
        self._label = gain_label(inner._answer, self.effect, self.greater_is_better)
        self._label += f", less a cost of {self.cost:g}" * bool(self.cost)
        self.verdict_ = self._verdict(policy.gains_differ)
        if holes:
            self.verdict_ += (
                f" Nobody is chosen where {', or where '.join(hole.text for hole in holes)}, since "
                "the data do not show the intervention there."
            )
        self.n_features_in_ = Frame(X).shape[1]  # A pipeline's first step may not have recorded it.
        self._keep(estimator)
        return self

    def _check(self) -> None:
        check_flag("greater_is_better", self.greater_is_better)
        check_option("effect", self.effect, _EFFECTS)
        if not (is_integer(self.max_depth) and 1 <= self.max_depth <= _DEEPEST):
            raise ValueError(
                f"max_depth must be an integer from 1 to {_DEEPEST}; got {self.max_depth!r}. For "
                "a finer rule, which nobody could read, use ConditionalEffects."
            )
        if not (is_number(self.cost) and np.isfinite(self.cost)):
            raise ValueError(
                f"cost must be one finite number, in the outcome's units; got {self.cost!r}."
            )
        if not (self.budget is None or (is_number(self.budget) and 0 <= self.budget <= 1)):
            raise ValueError(
                f"budget must be None or a share of people from 0 to 1, such as 0.2 for a fifth; "
                f"got {self.budget!r}."
            )

    def _read(
        self, estimator: Any, analysis: Analysis, X: Any, metadata: dict[str, Any]
    ) -> dict[Any, pd.Series]:
        """Read the covariates that the rules may use, and keep their names for `predict`.

        They come from X itself if it has them all, so that a pipeline does not change the units.
        """
        schema, frame = analysis.schema, Frame(X)
        names, x_names = [*by_user_name(x.name for x in schema.covariates)], frame.columns.tolist()
        self._is_transformed = not all(isinstance(name, str) and name in x_names for name in names)
        if self._is_transformed:
            frame = Frame(transformed(estimator, X, metadata))
        self._names = frame.columns, names
        return read_rule_columns(frame, schema.covariates, analysis.study.kept)

    def _verdict(self, gains_differ: bool) -> str:
        share = self.rules_["share"] @ self.rules_["intervene"]
        if len(self.rules_) > 1:
            return f"The rules intervene on {share:.0%} of people."
        whom = f"The tree is a single leaf, and intervenes on {'everybody' if share else 'nobody'}."
        if gains_differ:
            return f"People differ in what they gain, but not so that a split would pay. {whom}"
        rationed = (
            self.budget is not None and 0 < self.budget < 1 and self.rules_["estimate"][0] > 0
        )
        spend = " To spend the budget, choose people at random." * bool(rationed)
        return f"The data cannot tell people apart by what they gain. {whom}{spend}"

    def predict(self, X: Any, **params: Any) -> Array:
        """Whether to intervene on each row. X needs only the columns that the rules name.

        With metadata routing on, ``params`` reach the steps whose ``transform`` asks for them.
        """
        check_is_fitted(self)
        design_in(params, self.estimator_, "predict")
        inner, conditions = final_step(self.estimator_, NEEDS), self._tree.conditions
        frame = self._read_new(X, params)
        columns = {}
        for name in dict.fromkeys(condition.column for condition in conditions):
            on_column = [condition for condition in conditions if condition.column == name]
            labels = sum(on_column[0].labels, ())
            columns[name] = read_like(frame, name, labels, inner._scorer.schema.covariates)
            inner._warn(check_rule_column(on_column, columns[name]))
        return self._tree.decide(columns, len(frame))

    def _read_new(self, X: Any, metadata: dict[str, Any]) -> Frame:
        """New rows under the names that rules use. Whatever the rules, X must be like the fit's."""
        is_whole = self._is_transformed and Frame(X).shape[1] == self.n_features_in_
        frame = Frame(transformed(self.estimator_, X, metadata) if is_whole else X)
        width, (every_name, covariates) = frame.shape[1], self._names
        if column_names(X) is None:
            if width not in (len(every_name), len(covariates)):
                raise ValueError(
                    f"X has {width} features, but PolicyTree is expecting {self.n_features_in_} "
                    f"features as input, or the {len(covariates)} covariates alone. Pass those, "
                    "in the order of fit."
                )
            frame.columns = pd.Index(every_name if width == len(every_name) else covariates)
        # A single leaf names no column, so it would otherwise decide for any table at all.
        elif width and not frame.columns.isin(known := covariates or list(every_name)).any():
            raise ValueError(
                f"X has {listing(frame.columns)}, and none of the columns that the tree was "
                f"learned from ({listing(known)}). Pass a table with the names that X had in fit."
            )
        return frame

    def summary(self) -> Document:
        """The verdict, any warnings, the rules and their gain, as text or as HTML."""
        check_is_fitted(self)
        rules = [
            f"{'Intervene' if row.intervene else 'Leave alone'} ({row.share:.0%}): {row.rule}."
            for row in self.rules_.itertuples()
        ]
        note = f"The {self._label}, on the third of the rows that did not choose the rules."
        sections = [
            Section(lines=[self.verdict_], is_lead=True),
            Section("Warnings", self._warnings, is_caveat=True),
            Section("Rules", rules),
            Section("Gain, averaged over everybody", [note], self.gain_),
        ]
        return Document("Whom to intervene on", sections)

    def plot(self, ax: Any = None) -> Document:
        """Draw the tree, with each leaf's decision and gain, and return the summary."""
        summary = self.summary()
        title = f"{self.verdict_} A leaf's gain is the {self._label}."
        return with_axes(summary, draw_tree(self._tree, self.rules_, title, ax))
