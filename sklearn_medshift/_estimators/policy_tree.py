"""A shallow tree of whom to intervene on."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import ClassifierTags
from sklearn.utils.validation import check_is_fitted

from .._audit.new_rows import check_new_count, marks_of
from .._audit.rules import (
    Option,
    audit_option,
    audit_rows_once,
    check_cost_column,
    check_judges,
    check_leaves,
    check_lots,
    check_own_rows,
    check_rule_column,
)
from .._checks import (
    by_user_name,
    check_alpha,
    check_flag,
    check_option,
    is_integer,
    is_number,
    listing,
    shown,
    user_name,
)
from .._crossfit.choice import single_regressor
from .._data.frames import Frame, column_names
from .._questions.analysis import Analysis, require_everyone
from .._questions.budget import Budget
from .._questions.gains import Gains
from .._questions.holes import Hole
from .._questions.new_rows import Scorer
from .._questions.options import (
    check_cost,
    check_options,
    costs_by_option,
    estimands_for,
    offered,
    read_costs,
)
from .._questions.policy import choose_policy, gain_of, leaves_table
from .._questions.rule_columns import describe_columns, draw_lots, read_like, read_rule_columns
from .._questions.support import holes_to_avoid
from .._reporting.decisions import draw_tree, gain_label, tree_report, verdict_on
from .._reporting.document import Document, with_axes
from .._reporting.sql import sql_of
from .._results.answer import OVERALL
from .._results.files import read_file, write_file
from .._results.finding import Finding, warn
from .._results.finding import without_rows as without_quotes
from .._results.intervals import JointEstimate
from .._results.rule_layout import JudgedRule, rule_in, rule_out
from .._results.rules import Rule
from .._runtime.callers import blaming_a_subsample
from .._runtime.notices import Notice, collect_warnings, emit, recording_warnings
from .._runtime.progress import working
from .._typing import Array
from .base import Mediation, forget_fit
from .wrappers import (
    NEEDS,
    Wrapper,
    asked_again,
    design_in,
    final_step,
    held_out,
    transformed,
    without_rows,
)

_DEEPEST = 5
_EFFECTS = "overall", "direct", "indirect", "total"


class PolicyTree(Wrapper):
    """Learn a few readable rules for who gets which intervention, and what they gain.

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
    cost : float, column's name or dict, default=0.0
        The cost of intervening on one person, in the outcome's units. A column of X gives each
        person's own, and a dict has a number or a column's name for each option.
    budget : float, optional
        The largest share of people to intervene on, from 0 to 1.
    options : list, optional
        Up to 20 levels of the exposure, or deltas of the intervention, to choose among. No change
        is always a choice too. By default the only option is the estimator's own.
    max_spend : float, optional
        The largest mean cost, over all people.

    Attributes
    ----------
    rules_ : DataFrame
        For each leaf: its ``rule``, whether to ``intervene``, its ``share`` of people, the mean
        gain of intervening on them net of the cost (with the columns of ``effects_``),
        ``low_support``, and the ``chance`` of intervening, which is between 0 and 1 where a budget
        takes the leaf in part. ``low_support`` marks a leaf that the data cannot support: one that
        is left alone for that reason, or a chosen one that is in doubt. With ``options`` there are
        also the ``option`` that the leaf is given most, ``gain_of``, which is the option that its
        gain is for, and a column such as ``chance_email`` for each option.
    gain_ : DataFrame
        Rows ``against_nobody`` and ``against_everybody``, with the columns of ``effects_``. Each
        is a mean over everybody, net of the cost, and more is better. With ``options``, the second
        is against giving everybody ``best_option_``.
    verdict_ : str
        What was found, in a sentence. If the data cannot tell people apart, it says so.
    classes_ : ndarray
        What ``predict`` can give, in the order of the columns of ``predict_proba``. No change is
        first: it is False, or with ``options`` the control level or the delta of no change. For a
        policy of your own, that delta is not known and None stands for it.
    best_option_ : level, delta or True
        The option that would gain most if everybody had it, in the rows that chose the rules.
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
    classes_: Array

    _judged: JudgedRule
    _scorers: list[Scorer]  # by option; a loaded rule has none
    _FITTED = "_judged", "_marks", "_scorers", "_parameters", "_is_transformed"

    def __init__(
        self,
        estimator: Any,
        *,
        greater_is_better: bool,
        effect: str = "overall",
        max_depth: int = 2,
        cost: Any = 0.0,
        budget: float | None = None,
        options: Any = None,
        max_spend: float | None = None,
    ) -> None:
        self.estimator = estimator
        self.greater_is_better = greater_is_better
        self.effect = effect
        self.max_depth = max_depth
        self.cost = cost
        self.budget = budget
        self.options = options
        self.max_spend = max_spend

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
        X, y, metadata, sampled = self._in_memory(X, y, metadata)
        with _holding_back_overlap():
            estimator, analysis = self._fit_inner(X, y, metadata)
        # Later calls use these, whatever the parameters are set to by then.
        parameters = self.get_params(deep=False)
        del parameters["estimator"]
        self._parameters = copy.deepcopy(parameters)
        inner, given = final_step(estimator, NEEDS), Frame(X)
        frame = self._frame_for_rules(estimator, analysis, X, given, metadata)
        with working("Rules", inner.verbose), blaming_a_subsample(), recording_warnings() as warned:
            judged, findings = self._learn(inner, analysis, X, frame, given)
        of_fit = [x for x in inner._answer.without_rows().warnings if not x.endswith("[overlap]")]
        warnings = tuple(sampled + of_fit + without_quotes(warned, findings))
        self._publish(replace(judged, rule=replace(judged.rule, warnings=warnings)))
        self.n_features_in_ = given.shape[1]  # A pipeline's first step may not have recorded it.
        self._keep(estimator)
        return self

    def _learn(
        self, inner: Mediation, analysis: Analysis, X: Any, frame: Frame, given: Frame
    ) -> tuple[JudgedRule, list[Finding]]:
        """Choose the rules, and then judge and audit them. The rules' columns are in `frame`."""
        study, covariates = analysis.study, analysis.schema.covariates
        require_everyone(analysis.estimand, "The effect for each row")
        self._marks = marks_of(study)
        idle = None if self.options is None else analysis.estimand.idle_option(study.schema)
        names = None if self.options is None else offered(self.options, idle)
        sources = costs_by_option(self.cost, names, idle)
        costs = read_costs(sources, X, study)
        options, findings = self._analyse_options(inner, analysis, names)
        for source, of_option in dict(zip(sources, costs, strict=True)).items():
            findings += check_cost_column(source, of_option, study)

        gains, columns = (
            self._gains(inner, options, costs),
            read_rule_columns(frame, covariates, study.kept),
        )
        holes = [holes_to_avoid(option.analysis, columns) for option in options]
        budget = Budget(*(np.inf if x is None else float(x) for x in (self.budget, self.max_spend)))
        policy = choose_policy(gains, columns, self.max_depth, budget, holes)
        chances, leaves = policy.tree.leaf_chances, leaves_table(policy, gains, 0.05)
        gain = gain_of(chances[policy.leaves], policy.best, gains, policy.judges).table()

        doubts = check_leaves(options, chances, policy.leaves, leaves["rule"].tolist())
        leaves.loc[list(doubts), "low_support"] = True
        findings += [
            *audit_rows_once(options, {"overlap"}, None),
            *check_judges(options, policy.judges),
        ]
        findings = inner._warn([*findings, *doubts.values()])

        plain = [x.name for x in covariates if not x.holds_objects and x.name == user_name(x.name)]
        rule = Rule(
            policy.tree,
            names,
            idle,
            policy.best,
            describe_columns(policy.tree, frame, given, covariates),
            tuple(frame.columns.tolist()),
            tuple(by_user_name(x.name for x in covariates)),
            tuple(plain),
            gains.seed,
            gain_label(inner._answer, self.effect, self.greater_is_better, costs),
            (),
        )
        spend = float(gains.sampling.share @ (chances[policy.leaves] * costs.T).sum(axis=1))
        shares, is_capped = leaves["share"].to_numpy(), self.max_spend is not None
        verdict = verdict_on(rule, shares, spend if is_capped else None, policy.gains_differ)
        return JudgedRule(rule, leaves, gain, verdict + _avoided(options, holes)), findings

    def _analyse_options(
        self, inner: Mediation, analysis: Analysis, names: tuple[Any, ...] | None
    ) -> tuple[list[Option], list[Finding]]:
        """Analyse and audit each option by the one set of nuisances, and keep its scorer."""
        self._scorers, options, findings = [], [], []
        estimands = estimands_for(names, analysis.estimand, self.effect, analysis.study)
        for name, estimand in zip(names or [None], estimands, strict=True):
            asked, scorer = analysis, inner._scorer
            if estimand != analysis.estimand:
                asked, scorer = asked_again(inner, estimand)
                if names is not None:
                    known = inner._answer.findings
                    findings += audit_option(Option(name, asked, self.effect), known)
                asked = asked if analysis is inner._analysis else scorer.analyse(analysis.study)
            self._scorers.append(scorer)
            options.append(Option(name, asked, self.effect))
        return options, findings

    def _gains(self, inner: Mediation, options: list[Option], costs: Array) -> Gains:
        return Gains(
            options[0].analysis.study,
            [option.analysis.estimates for option in options],
            self._parameters["effect"],
            self._parameters["greater_is_better"],
            costs,
            single_regressor("auto", frames=False, weighted=True),
            inner._engine.specification.seed,
        )

    def _publish(self, judged: JudgedRule) -> None:
        """Set the attributes that a fitted tree and a loaded one share."""
        self._judged, self.rules_ = judged, judged.rules_table()
        self.gain_, self.verdict_ = judged.gain.copy(), judged.verdict
        self.classes_ = judged.rule.as_array()
        self.best_option_ = judged.rule.choices[1 + judged.rule.best]

    def _check(self) -> None:
        check_flag("greater_is_better", self.greater_is_better)
        check_option("effect", self.effect, _EFFECTS)
        if not (is_integer(self.max_depth) and 1 <= self.max_depth <= _DEEPEST):
            raise ValueError(
                f"max_depth must be an integer from 1 to {_DEEPEST}; got {self.max_depth!r}. For "
                "a finer rule, which nobody could read, use ConditionalEffects."
            )
        check_options(self.options)
        check_cost(self.cost, self.options)
        if not (self.max_spend is None or (is_number(self.max_spend) and self.max_spend >= 0)):
            raise ValueError(
                "max_spend must be None or a mean cost for each person, of 0 or more; got "
                f"{self.max_spend!r}."
            )
        if self.max_spend is not None and is_number(self.cost) and self.cost == 0:
            raise ValueError(
                "max_spend caps the mean cost, but cost is 0. Pass a cost, or cap the share of "
                "people with `budget`."
            )
        if not (self.budget is None or (is_number(self.budget) and 0 <= self.budget <= 1)):
            raise ValueError(
                f"budget must be None or a share of people from 0 to 1, such as 0.2 for a fifth; "
                f"got {self.budget!r}."
            )

    def _frame_for_rules(
        self, estimator: Any, analysis: Analysis, X: Any, given: Frame, metadata: dict[str, Any]
    ) -> Frame:
        """The table whose covariates the rules may use.

        It is X itself if that has them all, so that a pipeline does not change the units.
        """
        names, x_names = (
            by_user_name(x.name for x in analysis.schema.covariates),
            given.columns.tolist(),
        )
        self._is_transformed = not all(isinstance(name, str) and name in x_names for name in names)
        return Frame(transformed(estimator, X, metadata)) if self._is_transformed else given

    # Applying the rules.

    def predict(self, X: Any, **params: Any) -> Array:
        """What each row is given: whether to intervene or, with ``options``, one of ``classes_``.

        X needs only the columns that the rules name. In a leaf that a budget takes in part, a row
        draws its lot from the seed and a hash of its covariates and its label in X's index. So it
        gets the same answer alone or among others, as long as it comes with the same columns.

        With metadata routing on, ``params`` reach the steps whose ``transform`` asks for them.
        """
        frame, leaves = self._place(X, params)
        rule, lots = self._judged.rule, np.zeros(len(leaves))
        if (in_part := (rule.leaf_chances.max(axis=1) < 1)[leaves]).any():
            lots = draw_lots(rule, frame, X.index if isinstance(X, pd.DataFrame) else None)
            self._warn(check_lots(lots[in_part]))
        return rule.drawn(leaves, lots)

    def predict_proba(self, X: Any, **params: Any) -> Array:
        """Each row's chance of each of ``classes_``, of shape (n_samples, n_classes).

        The arguments are those of ``predict``.
        """
        leaves = self._place(X, params)[1]
        return np.asarray(self._judged.rule.leaf_chances[leaves])

    def _place(self, X: Any, metadata: dict[str, Any]) -> tuple[Frame, Array]:
        """New rows under the names that the rules use, and the leaf in which each falls."""
        check_is_fitted(self)
        if hasattr(self, "estimator_"):
            design_in(metadata, self.estimator_, "predict")
        elif metadata:
            raise TypeError(f"A loaded rule takes X alone; got {listing(metadata)}.")
        frame = self._read_new(X, metadata)
        return frame, self._leaves_of(frame)

    def _leaves_of(self, frame: Frame) -> Array:
        rule, columns = self._judged.rule, {}
        for column in rule.columns:
            columns[column.name] = read_like(frame, column)
            on_column = [x for x in rule.tree.conditions if x.column == column.name]
            self._warn(check_rule_column(on_column, columns[column.name]))
        return rule.tree.place(columns, len(frame))

    def _read_new(self, X: Any, metadata: dict[str, Any]) -> Frame:
        """New rows under the names that rules use. Whatever the rules, X must be like the fit's."""
        is_whole = self._is_transformed and Frame(X).shape[1] == self.n_features_in_
        frame = Frame(transformed(self.estimator_, X, metadata) if is_whole else X)
        width, every_name, covariates = (
            frame.shape[1],
            self._judged.rule.names,
            self._judged.rule.covariates,
        )
        if column_names(X) is None:
            if width not in (len(every_name), len(covariates)):
                raise ValueError(
                    f"X has {width} features, but PolicyTree is expecting {self.n_features_in_} "
                    f"features as input, or the {len(covariates)} covariates alone. Pass those, "
                    "in the order of fit."
                )
            frame.columns = pd.Index(every_name if width == len(every_name) else covariates)
        # A single leaf names no column, so it would otherwise decide for any table at all.
        elif width and not frame.columns.isin(known := list(covariates or every_name)).any():
            raise ValueError(
                f"X has {listing(frame.columns)}, and none of the columns that the tree was "
                f"learned from ({listing(known)}). Pass a table with the names that X had in fit."
            )
        return frame

    def _warn(self, findings: Any) -> None:
        if hasattr(self, "estimator_"):
            final_step(self.estimator_, NEEDS)._warn(findings)
        else:
            warn(findings)

    # Judging the rules on new rows.

    def evaluate(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        alpha: float = 0.05,
        strata: Any = None,
        **params: Any,
    ) -> pd.DataFrame:
        """The table ``gain_``, on rows that were not in ``fit``.

        The arguments are as in ``fit``. The fitted nuisances score the rows, so their exposures
        must have been assigned as those of the fit were, and not by these rules.
        """
        check_alpha(alpha)
        design = {"sample_weight": sample_weight, "groups": groups, "strata": strata}
        return self._gain_on(X, y, design, params, has_interval=True).table(alpha)

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """The rules' gain against intervening on nobody, on rows that were not in ``fit``.

        It is the estimate of ``evaluate``. More is better, so a search can tune the tree by it.
        """
        metadata = {"sample_weight": sample_weight, **params}
        design = design_in(metadata, self._judging_estimator(), "score")
        return float(self._gain_on(X, y, design, metadata, has_interval=False).values[0])

    def _judging_estimator(self) -> Any:
        check_is_fitted(self)
        if not hasattr(self, "estimator_"):
            raise ValueError(
                "A loaded rule has no nuisances with which to judge new rows. Keep a pickle of "
                "without_data() for that."
            )
        return self.estimator_

    def _gain_on(
        self,
        X: Any,
        y: Any,
        design: dict[str, Any],
        metadata: dict[str, Any],
        *,
        has_interval: bool,
    ) -> JointEstimate:
        """The joint estimate of the gains on new rows, once those are audited."""
        estimator, rule, effect = (
            self._judging_estimator(),
            self._judged.rule,
            self._parameters["effect"],
        )
        if has_interval:
            design_in(metadata, estimator, "predict")
        inner = final_step(estimator, NEEDS)
        with _holding_back_overlap():
            analysis = held_out(estimator, X, y, metadata, design)
        study = analysis.study
        costs = read_costs(
            costs_by_option(self._parameters["cost"], rule.options, rule.idle), X, study
        )
        leaves = self._leaves_of(self._read_new(X, metadata))[study.kept]
        with working("Evaluating", inner.verbose):
            options = [
                Option(
                    name,
                    analysis if scorer.estimand == analysis.estimand else scorer.analyse(study),
                    effect,
                )
                for name, scorer in zip(rule.options or [None], self._scorers, strict=True)
            ]
            chances, rules = rule.tree.leaf_chances, self._judged.leaves["rule"].tolist()
            findings = audit_rows_once(options, {"overlap"}, None)
            findings += check_leaves(options, chances, leaves, rules).values()
            self._warn(finding.about("In the new rows") for finding in findings)
            if has_interval:
                self._warn(check_own_rows(self._marks, study))
                n_new, is_split = (
                    1 / np.square(study.sample.share).sum(),
                    effect not in (OVERALL, "total"),
                )
                self._warn(check_new_count(inner._summary, n_new, of_split=is_split))
            return gain_of(chances[leaves], rule.best, self._gains(inner, options, costs))

    # Reports.

    def summary(self) -> Document:
        """The verdict, any warnings, the rules and their gain, as text or as HTML."""
        check_is_fitted(self)
        return tree_report(self._judged.rule, self.rules_, self.gain_, self.verdict_)

    def plot(self, ax: Any = None) -> Document:
        """Draw the tree, with each leaf's decision and gain, and return the summary."""
        summary, rule = self.summary(), self._judged.rule
        title = f"{self.verdict_} A leaf's gain is the {rule.label}."
        return with_axes(summary, draw_tree(rule, self.rules_, title, ax))

    # Shipping the rules.

    def to_sql(self, random: str | None = None) -> str:
        """The rules as one standard SQL ``CASE`` expression, which gives what ``predict`` gives.

        Parameters
        ----------
        random : str, optional
            Your own SQL expression for a number in [0, 1), such as a column of random numbers. It
            is needed only if a budget takes a leaf in part, and is written in as it is. It draws
            the lots there, so as many people are chosen as by ``predict``, but not the same ones.
        """
        return sql_of(self._standing_alone("to_sql"), random)

    def save(self, path: Any) -> None:
        """Write the rules and their reports to a small JSON file, which holds no row or model."""
        self._standing_alone("save")
        write_file(path, "rule", rule_out(self._judged, self._parameters))

    @classmethod
    def load(cls, path: Any) -> "PolicyTree":
        """Read what ``save`` wrote, in this or any earlier release. No code in the file is run.

        The tree predicts, reports and writes SQL. It has no estimator, and so cannot evaluate.
        """
        judged, parameters = read_file(path, "rule", rule_in)
        tree = cls(None, **parameters)
        tree._parameters, tree._is_transformed = copy.deepcopy(parameters), False
        tree._publish(judged)
        tree.n_features_in_ = len(judged.rule.names)
        return tree

    def without_data(self) -> "PolicyTree":
        """A copy with no rows, which keeps the nuisances and so can still evaluate and score.

        A learner of your own may keep rows, as nearest neighbours do. ``save`` keeps no learner.
        """
        check_is_fitted(self)
        light = copy.copy(self)
        if hasattr(self, "estimator_"):
            light.estimator_ = without_rows(self.estimator_)
            light.estimator = clone(without_rows(self.estimator))
        return light

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's checks read these of whatever has predict_proba.
        tags.classifier_tags = ClassifierTags(multi_class=self.options is not None)
        return tags

    def _standing_alone(self, method: str) -> Rule:
        """The rule, unless it needs columns that only the estimator's pipeline can make."""
        check_is_fitted(self)
        if made := [column.name for column in self._judged.rule.columns if not column.is_given]:
            raise ValueError(
                f"The rules use {listing(made)}, as the pipeline makes it, and {method} cannot "
                "take the pipeline along. Transform X first and fit the tree on that table, or "
                "keep a pickle of without_data()."
            )
        return self._judged.rule


@contextmanager
def _holding_back_overlap() -> Iterator[None]:
    """Pass on all of an estimator's warnings but those of overlap.

    Those are about all its means. A tree judges overlap again, for the means that its gain uses.
    """
    notices: list[Notice] = []
    try:
        with collect_warnings() as notices:
            yield
    finally:
        emit(notice for notice in notices if notice.attributes.get("kind") != "overlap")


def _avoided(options: list[Option], holes: list[list[Hole]]) -> str:
    """A sentence for each option that has holes."""
    text = ""
    for option, its_holes in zip(options, holes, strict=True):
        if its_holes:
            given = "chosen" if option.name is None else f"given {shown(option.name)}"
            text += (
                f" Nobody is {given} where {', or where '.join(hole.text for hole in its_holes)}, "
                "since the data do not show the intervention there."
            )
    return text
