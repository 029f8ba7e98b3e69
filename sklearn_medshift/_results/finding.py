"""What a check returns, and how it reaches the user."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import pandas as pd

from .._checks import Element, by_user_name, listing
from .._runtime.callers import stacklevel_of_user
from .._warnings import StudyWarning
from .frames import Table

# The manual's table of findings says what each means.
KINDS = """
    giveaway outcome_leak imputed missing_code outlier rescaled_exposure value_label label_case
    coded_outcome few_clusters restarting_labels nested_covariate thin_levels lopsided_folds
    few_rows few_events event_codes late_entry cut_short heavy_censoring few_complete linked_gaps
    class_weights rare_level few_moved no_support point_mass overlap one_row unsolved poor_learner
    unbalanced slow_learning large_correction known_propensity moved_covariate opposite_signs
    small_subgroups subgroups_after_exposure no_total_effect arbitrary_zero same_imputations
    unforeseen_gaps unfamiliar_rows unfamiliar_outcome row_order too_many_new_rows
    prediction_metric reversed_sign after_end after_gap repeated_column wrong_visit
    heavy_dropout few_near tied_exposures early_events still_learning uncorrected_bias
    small_denominator competing_events many_mediators tied_draws same_rows training_sample
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Finding:
    """One thing that a check found in the data or the fit.

    A serious finding means that the number may be wrong, and is raised as a warning. Any other is a
    note, and is not raised.
    """

    kind: str
    columns: tuple[Any, ...]
    text: str
    serious: bool = True
    category: type[Warning] = StudyWarning
    cure: str = ""  # the remedy, kept apart where it depends on which rows were asked about
    private: str = ""  # a sentence that quotes a row's own value
    is_caveat: bool = False  # whether a note is listed among the diagnostics' warnings
    accepted: bool = False  # whether it would be a warning, had the user not looked into it

    @property
    def message(self) -> str:
        return " ".join(filter(None, [self.text, self.private, self.cure, f"[{self.kind}]"]))

    @property
    def as_warning(self) -> str:
        """The message after the name of its category, as the reports list it."""
        return f"{self.category.__name__}: {self.message}"

    def about(self, subject: str) -> "Finding":
        """Return a copy whose text begins with `subject`."""
        return replace(self, text=f"{subject}: {self.text}")


def read_accepted(accepted: Any) -> list[str]:
    """Check the parameter ``accepted_findings``, and return it as a list of kinds."""
    kinds = [accepted] if isinstance(accepted, str) else accepted
    if not isinstance(kinds, list | tuple | set | frozenset):
        raise TypeError(
            f"accepted_findings must list kinds of finding, such as ['overlap']; got {accepted!r}."
        )
    for kind in kinds:
        if not (isinstance(kind, str) and kind in KINDS):
            nearest = listing(get_close_matches(str(kind), KINDS, 1, 0))
            raise ValueError(
                f"accepted_findings names {kind!r}, which is no kind of finding. Did you mean "
                f"{nearest}? Each warning ends with its kind, in brackets."
            )
    return list(kinds)


def warn(findings: Iterable[Finding], accepted: Collection[str] = ()) -> list[Finding]:
    """Warn of each serious finding that is not accepted, and return all the findings."""
    findings = _mark_accepted(_once_for_an_embedding(findings), accepted)
    for finding in findings:
        if finding.serious:
            warning = finding.category(finding.message)
            vars(warning)["kind"] = finding.kind
            warnings.warn(warning, stacklevel=stacklevel_of_user())
    return findings


def without_rows(texts: list[str], findings: Iterable[Finding]) -> list[str]:
    """Return the texts without the sentences in which one of the findings quotes a row."""
    for sentence in filter(None, (finding.private for finding in findings)):
        texts = [text.replace(f" {sentence}", "") for text in texts]
    return texts


def findings_table(findings: list[Finding]) -> pd.DataFrame:
    """Return a table with one row for each finding, the serious ones first."""
    rows = [
        (
            "warning" if finding.serious else "note",
            finding.kind,
            list(by_user_name(finding.columns)),
            finding.message,
        )
        for finding in sorted(findings, key=lambda finding: not finding.serious)
    ]
    return Table(rows, columns=["severity", "kind", "columns", "message"])


def _once_for_an_embedding(findings: Iterable[Finding]) -> Iterable[Finding]:
    """Return the findings, less those that repeat one for other numbers of an embedding."""
    distinct: dict[Any, Finding] = {}
    for j, finding in enumerate(findings):
        subject = finding.kind, finding.serious, *by_user_name(finding.columns)
        has_element = any(isinstance(name, Element) for name in finding.columns)
        distinct.setdefault(subject if has_element else j, finding)
    return distinct.values()


def _mark_accepted(findings: Iterable[Finding], accepted: Collection[str]) -> list[Finding]:
    """Return the findings, with the serious ones of an accepted kind turned into notes."""
    return [
        replace(finding, serious=False, is_caveat=False, accepted=True)
        if finding.serious and finding.kind in accepted
        else finding
        for finding in findings
    ]
