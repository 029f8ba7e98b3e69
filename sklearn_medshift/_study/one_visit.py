"""A study of one time as a course of one visit, for the questions that take a chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from .blocks import COVARIATES, EXPOSURE, INTERMEDIATE, MEDIATORS, Block
from .course import Course, Plan, timeline_between
from .new_rows import NewRows, read_new_rows
from .raw.columns import Columns, Recorded
from .raw.visits import VisitRoles
from .sample import Schema, Study

_START = np.array([-2.0])  # before every row's time, even an unknown one


def _plan(study: Study) -> Plan:
    schema, count = study.sample.schema, study.sample.schema.roles.n_exposures
    variables = schema.exposure, *schema.intermediate
    blocks = (
        Block(COVARIATES, 0, schema.covariates),
        Block.of_variables(EXPOSURE, 1, variables[:count]),
        Block.of_variables(INTERMEDIATE, 1, variables[count:]),
        Block(MEDIATORS, 1, schema.mediators),
    )
    fills = (
        np.array([each.lower for each in block.variables]) if block.variables else np.nanmean(x, 0)
        for block, x in zip(blocks, _values(study), strict=True)
    )
    starts = _START if schema.horizon is not None else np.empty(0)
    return Plan(
        VisitRoles(schema.roles.covariates, [{}], None), blocks, tuple(fills), starts, schema
    )


def _values(study: Study) -> list[Any]:
    sample, count = study.sample, study.sample.schema.roles.n_exposures
    modelled = np.column_stack([sample.exposure, sample.intermediate])
    return [sample.covariates, modelled[:, :count], modelled[:, count:], sample.mediators]


def as_course(study: Study, fitted: Course | None = None) -> Course:
    """A row drops out at its first gap. New rows follow the course that was `fitted`."""
    plan, given = _plan(study) if fitted is None else fitted.plan, _values(study)
    values = [np.where(np.isnan(x), fill, x) for x, fill in zip(given, plan.fills, strict=True)]
    used = [j for j, block in enumerate(plan.blocks) if block.encoders or not j]
    has = [~np.isnan(given[j]).any(axis=1) for j in used[1:]]
    sample = replace(
        study.sample,
        schema=_schema(study, plan) if fitted is None else fitted.sample.schema,
        exposure=values[1][:, 0],
        intermediate=values[2],
        mediators=values[3],
        follow_up=None,
    )
    fields: dict[str, Any] = vars(replace(study, sample=sample))
    return Course(
        **fields,
        plan=plan,
        blocks=tuple(plan.blocks[j] for j in used),
        values=tuple(values[j] for j in used),
        depth=1 + np.logical_and.accumulate(has).sum(axis=0),
        history=study.covariates,
    ).with_outcome()


def _schema(study: Study, plan: Plan) -> Schema:
    schema, timeline = study.sample.schema, None
    if study.times is not None and schema.horizon is not None:
        timeline = timeline_between(plan.starts, study.times, schema.horizon)
    return replace(
        schema,
        other_exposures=plan.blocks[1].variables[1:],
        intermediate=plan.blocks[2].variables,
        timeline=timeline,
        gaps={},
        drops_out=False,
        stayers_have_gaps=False,
    )


def as_one_visit(columns: Columns) -> Columns:
    """So that the audit takes each exposure in turn."""
    everyone, by_role = np.ones(len(columns.outcome.numbers), bool), columns.by_role()
    roles = {
        x: [each for role, each in by_role if role == x]
        for x in (EXPOSURE, INTERMEDIATE, MEDIATORS)
    }
    visit = (Recorded(role, 1, everyone, own, [0] * len(own)) for role, own in roles.items() if own)
    return replace(columns, intermediate=[], mediators=[], n_exposures=1, visits=tuple(visit))


def read_new_visit(fitted: Course, *data: Any) -> NewRows:
    assert fitted.plan.read_as is not None
    new = read_new_rows(fitted.plan.read_as, *data)
    return NewRows(as_course(new.study, fitted), as_one_visit(new.columns), new.strangeness)
