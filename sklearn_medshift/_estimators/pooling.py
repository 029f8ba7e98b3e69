"""Combine the fits to several imputations of one study."""

from collections.abc import Callable, Iterable
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._audit.questions import check_imputations
from .._checks import check_alpha
from .._reporting.mediators import MediatorScreen, mediator_screen
from .._reporting.sensitivity import Sensitivity
from .._reporting.tables import AnswerTable
from .._results.comparison import Asked
from .._results.pooling import pooled_answer, pooled_tables
from .._results.screening import pooled_screen
from .result import require_poolable
from .wrappers import final_step


def pool(
    models: Iterable[Any], alpha: float = 0.05, question: Callable[[Any], Any] | None = None
) -> Any:
    """The effects, or any other table, over multiple imputations, by Rubin's rules.

    Parameters
    ----------
    models : list of fitted estimators, or of pipelines that end in one
        One for each imputation of the same rows, all asking the same question. The imputations
        must be random draws, with the outcome among their predictors.
    alpha : float, default=0.05
    question : callable, optional
        It takes a fitted estimator to one of its tables, as does
        ``lambda model: model.effects_by("sex")``. Ratios are pooled on the log scale. Bands and
        E-values are left out. By default it gives ``effects_``.

    Returns
    -------
    DataFrame
        As the table, and then Barnard and Rubin's ``degrees_of_freedom`` and the
        ``fraction_missing`` of the information. A sensitivity or a screen gives its like.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study, rng = make_mediation("no_intermediate", 300, 0), np.random.default_rng(0)
    >>> gaps = rng.random(300) < 0.1
    >>> draws = [study.data["Z3"].mask(gaps, rng.normal(size=300)) for _ in range(2)]  # stand-ins
    >>> models = [
    ...     InterventionalMediation(**study.roles, n_repeats=1).fit(
    ...         study.data.assign(Z3=draw), study.target
    ...     )
    ...     for draw in draws
    ... ]
    >>> pool(models).columns[-2:].tolist()
    ['degrees_of_freedom', 'fraction_missing']
    """
    check_alpha(alpha)
    if isinstance(models, Pipeline) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of fitted estimators; got {type(models).__name__}.")
    if not (question is None or callable(question)):
        raise TypeError(
            "question must be a function of a fitted model, such as "
            f"`lambda model: model.effects_table('ratio')`; got {question!r}."
        )
    models = list(models)
    fits = [final_step(model, "Each of models must be") for model in models]
    for model in fits:
        check_is_fitted(model)
    if len({id(model._scorer) for model in fits}) < len(fits):
        raise ValueError(
            "models holds one estimator more than once: fit returns the estimator itself, so each "
            "fit replaced the last. Fit sklearn.base.clone(model) to each imputation."
        )
    asked = [Asked(model._provenance(), model._answer) for model in fits]
    require_poolable(asked, "models")
    tables = [question(model) if question else model.effects_table() for model in fits]
    if all(isinstance(table, AnswerTable) for table in tables):
        # A further question has settings of its own, such as a window, and may have its own data.
        require_poolable(asked := [table.result()._asked for table in tables], "models")
    fits[0]._warn(check_imputations([fit.study for fit in asked]))
    freedom = fits[0]._answer.means.degrees_of_freedom
    if all(isinstance(table, MediatorScreen) for table in tables):
        answer = pooled_answer([fit.answer for fit in asked])
        return mediator_screen(pooled_screen(tables, freedom), answer, alpha)
    reports = [getattr(table, "_sensitivity", table) for table in tables]
    if all(isinstance(report, Sensitivity) for report in reports):
        report = Sensitivity._pooled(reports, alpha)
        return report if reports[0] is tables[0] else report.bounds
    return pooled_tables(tables, freedom, alpha)
