"""Codes of a time to an event that may follow another convention."""

from collections.abc import Iterator

from ..._answers.finding import Finding
from .inputs import Inputs


def check(inputs: Inputs) -> Iterator[Finding]:
    codes = inputs.columns.events
    if codes is not None and codes.tolist() == [1, 2]:
        yield Finding(
            "event_codes",
            ("event",),
            "y's 'event' holds only 1 and 2, so no row is censored, 1 is the event and 2 competes "
            "with it. If 1 means censored and 2 the event, subtract 1.",
        )
    if codes is not None and codes[0] < 0:
        yield Finding(
            "event_codes",
            ("event",),
            f"y's 'event' holds {codes[0]:g}, which is taken as a competing event. If it means "
            "censored make it 0, and if it means missing make it NaN.",
        )
