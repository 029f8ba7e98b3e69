"""The same study, with the risk at another time as its outcome."""

from dataclasses import replace

from .course import Course, timeline_between
from .follow_up import Timeline, check_horizon, make_timeline
from .gaps import with_dropout
from .reading import describe_outcome
from .sample import Self, Study


def study_at(study: Study, horizon: float) -> Study:
    times = study.times
    assert times is not None
    check_horizon(times, horizon)
    timeline = make_timeline(times, horizon) if times.outcome(horizon).n_missing else None
    study = _until(study, horizon, timeline)
    schema = replace(study.sample.schema, drops_out=False, stayers_have_gaps=False)
    follow_up = None if timeline is None else timeline.place(times, horizon)
    sample = with_dropout(replace(study.sample, schema=schema, follow_up=follow_up))
    return replace(study, sample=sample)


def course_at(course: Course, horizon: float) -> Course:
    assert course.times is not None
    assert course.visits is not None
    check_horizon(course.times, horizon)
    timeline = timeline_between(course.plan.starts, course.times, horizon)
    return _until(course.visits, horizon, timeline).with_outcome()


def _until(study: Self, horizon: float, timeline: Timeline | None) -> Self:
    assert study.times is not None
    risk = study.times.outcome(horizon)
    outcome = describe_outcome(risk, rounds_range=False)
    schema = replace(study.sample.schema, outcome=outcome, horizon=horizon, timeline=timeline)
    sample = replace(
        study.sample, schema=schema, outcome=risk.numbers, outcome_as_given=risk.numbers
    )
    return replace(study, sample=sample, endings=study.times.endings(horizon))
