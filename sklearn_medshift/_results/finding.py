"""What a check returns, and how it reaches the user."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import pandas as pd

from .._checks import listing
from .._runtime.callers import stacklevel_of_user
from .._warnings import StudyWarning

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
    heavy_dropout few_near tied_exposures
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Finding:
    """A warning means that the number may be wrong. All else is a note, and is not raised."""

    kind: str
    columns: tuple[Any, ...]
    text: str
    serious: bool = True
    category: type[Warning] = StudyWarning
    cure: str = ""  # apart from the text, where it depends on which rows were asked about
    private: str = ""  # a sentence that quotes a row's own value
    is_caveat: bool = False  # whether a note is listed among the diagnostics' warnings
    accepted: bool = False  # whether it would be a warning, had the user not looked into it

    @property
    def message(self) -> str:
        return " ".join(filter(None, [self.text, self.private, self.cure, f"[{self.kind}]"]))

    @property
    def as_warning(self) -> str:
        """As the reports list it."""
        return f"{self.category.__name__}: {self.message}"

    def about(self, subject: str) -> "Finding":
        return replace(self, text=f"{subject}: {self.text}")


def read_accepted(accepted: Any) -> list[str]:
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


def accepting(findings: Iterable[Finding], accepted: Collection[str]) -> list[Finding]:
    return [
        replace(each, serious=False, is_caveat=False, accepted=True)
        if each.serious and each.kind in accepted
        else each
        for each in findings
    ]


def warn(findings: Iterable[Finding], accepted: Collection[str] = ()) -> list[Finding]:
    """Raise the serious findings that are not accepted, and return them all."""
    findings = accepting(findings, accepted)
    for finding in findings:
        if finding.serious:
            warning = finding.category(finding.message)
            vars(warning)["kind"] = finding.kind
            warnings.warn(warning, stacklevel=stacklevel_of_user())
    return findings


def without_rows(texts: list[str], findings: Iterable[Finding]) -> list[str]:
    """The texts, less each sentence in which one of the findings quotes a row."""
    for sentence in filter(None, (each.private for each in findings)):
        texts = [text.replace(f" {sentence}", "") for text in texts]
    return texts


def findings_table(findings: list[Finding]) -> pd.DataFrame:
    rows = [
        ("warning" if each.serious else "note", each.kind, list(each.columns), each.message)
        for each in sorted(findings, key=lambda each: not each.serious)
    ]
    return pd.DataFrame(rows, columns=["severity", "kind", "columns", "message"])
