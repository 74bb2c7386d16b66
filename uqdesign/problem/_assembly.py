"""Builds a solution, with its policy and tables, from the record of a solve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from uqdesign.criteria import Limit, Weighted, add_worst_margins, limit_key, scaled_margins
from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.operation import ModelPolicy, Requirement, operating_model
from uqdesign.problem._record import OPERATED, Compliance, SolveRecord
from uqdesign.problem._solution import Solution
from uqdesign.problem._task import Task
from uqdesign.rules import Points, Rule, is_discrete
from uqdesign.statistics import moment_table
from uqdesign.support import Array, Stream, generator

# Random points that are solved once, as starts for the samples. More gain under a fifth.
_SCOUTS = 200


def assemble(task: Task, rule: Rule, points: Points, record: SolveRecord) -> Solution:
    """The solution as the record has it. This checks nothing, and solves nothing."""
    model = task.model
    values = model.parameter_values(points.values.to_numpy())
    values |= {v.name: record.values[v.name] for v in model.recourse}
    operated = np.isfinite(as_matrix(model.recourse, values, len(points))).all(axis=1)
    operated &= np.asarray(record.values.get(OPERATED, 1)) > 0
    plain = _policy(task, record, values, operated)
    policy = plain if record.plan is None else record.plan.policy(task, plain)
    table = policy.report(values, len(points), policy.columns)
    table[len(model.parameters) + len(task.design) :, ~operated] = np.nan
    columns = dict(zip(policy.columns, table, strict=False))
    weights = points.weights
    if not operated.all():
        weights = weights[operated] / (weights[operated].sum() or 1.0)
    cost = model.aversion.of(table[-1, operated], weights) if operated.any() else np.nan
    outputs = {name: columns[name][operated] for name in task.problem.outputs}
    return Solution(
        problem=task.problem,
        rule=rule,
        points=points,
        objective=model.sense * cost + 0.0,
        design=pd.Series({name: policy.model.pinned[name] for name in task.design}, dtype=float),
        moments=moment_table(outputs, weights),
        policy=pd.DataFrame(columns, index=points.values.index),
        limits=_limit_table(task, record, columns, points.weights),
        task=task,
        record=record,
        operating_policy=policy,
        operated=operated,
    )


def _policy(task: Task, record: SolveRecord, values: Values, operated: Array) -> ModelPolicy:
    model = operating_model(task.model, record.values)
    replayed = all(limit.replayed for limit in record.limits)
    requirements: tuple[Requirement, ...] = ()
    compliance = record.compliance
    if compliance:
        add_worst_margins(model, task.limits, compliance.sizes)
        requirements = _requirements(model, task.limits, compliance)
    # A search's draft has only the free operation, and no choice of rows to keep to.
    may_be_by_rows = is_discrete(task.inputs) or model.has_integers
    has_chosen_rows = may_be_by_rows and OPERATED in record.values
    return ModelPolicy(
        model=model,
        lagrangian_terms=record.lagrangian_terms,
        solver=task.solver,
        solved=_where_operated(task.model, values, operated),
        scouts=task.inputs.draw(_SCOUTS, generator(0, Stream.POLICY)),
        design=task.design,
        judged=tuple(task.specification.judged),
        solved_is_optimal=replayed and not record.unproven and not compliance,
        recalls_solved=has_chosen_rows and bool(operated.any()),
        broken=task.broken_constraints(record.values),
        valleys=record.valleys,
        requirements=requirements,
        penalty=compliance.penalty if compliance else 0.0,
    )


def _requirements(
    model: PointModel, limits: Sequence[Limit], compliance: Compliance
) -> tuple[Requirement, ...]:
    requirements = []
    for k, limit in enumerate(limits):
        price = compliance.prices.get(limit_key(k))
        if price is not None:
            margins = scaled_margins(limit.as_probability(), model, compliance.sizes)
            requirements.append(Requirement(margins, price))
    return tuple(requirements)


def _where_operated(model: PointModel, values: Values, operated: Array) -> Values:
    """If that is nowhere, the model's own start is all that operation has to go by."""
    if operated.all():
        return values
    if operated.any():
        return {name: column[operated] for name, column in values.items()}
    return {v.name: np.array([v.start]) for v in model.parameters + model.recourse}


def _limit_table(task: Task, record: SolveRecord, columns: Values, weights: Array) -> pd.DataFrame:
    rows = []
    for limit, stood in zip(task.limits, record.limits, strict=True):
        at_points = Weighted(columns[limit.output], weights)
        if record.compliance:
            reached = limit.counted_at(at_points)
        else:
            reached = limit.moved_to(stood.bound, stood.z).measure.at(at_points)
        shadow_price = -task.model.sense * limit.side * stood.price + 0.0
        rows.append((stood.bound, reached, shadow_price, np.nan if stood.z is None else stood.z))
    return pd.DataFrame(
        np.reshape(rows, (-1, 4)),
        index=pd.Index([limit.label for limit in task.limits], name="limit"),
        columns=["imposed", "reached", "shadow_price", "z"],
    )
