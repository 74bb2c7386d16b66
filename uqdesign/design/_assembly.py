"""Builds a solution, with its policy and tables, from what a solve found or a file holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import Limit, Probable, add_worst_margins, limit_key
from uqdesign.design._problem import Problem, judged_outputs, limits_of
from uqdesign.design._record import Compliance, SolveRecord
from uqdesign.design._solution import Basis, Solution
from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.operation import Policy, Requirement, operating_model
from uqdesign.rules import Points
from uqdesign.solvers import Solver
from uqdesign.statistics import moment_table
from uqdesign.support import Array, Stream, generator
from uqdesign.uncertainty import Scenarios

# Random points that are solved once, as starts for the samples. More gain under a fifth.
_SCOUTS = 200
# Among an optimum's values, where some points may be inoperable: 1 at those that are not.
OPERATED = "(operated)"


def assemble(
    problem: Problem,
    whole: PointModel,
    model: PointModel,
    rule: Any,
    points: Points,
    optimum: SolveRecord,
    backend: Solver,
) -> Solution:
    """`whole` is the problem's model of one point, and `model` the same with `fix` applied."""
    operating, limits = operating_model(model, optimum.values), limits_of(problem)
    if compliance := optimum.compliance:
        add_worst_margins(operating, limits, compliance.sizes)
    everywhere = model.parameter_values(points.values.to_numpy())
    everywhere |= {v.name: optimum.values[v.name] for v in model.recourse}
    operated = np.isfinite(as_matrix(model.recourse, everywhere, len(points))).all(axis=1)
    operated &= np.asarray(optimum.values.get(OPERATED, 1)) > 0
    solved = everywhere if operated.all() else _where_operated(model, everywhere, operated)
    scouts = problem.all_inputs.draw(_SCOUTS, generator(0, Stream.POLICY))
    judged = tuple(judged_outputs(problem.criteria))
    settled = not optimum.unproven and all(record.replayed for record in optimum.limits)
    settled &= not compliance or (
        isinstance(problem.all_inputs, Scenarios) and bool(operated.any())
    )
    policy = Policy(
        *(operating, optimum.steering, backend, solved, scouts, problem.design, judged, settled),
        *((_requirements(operating, limits, compliance), compliance.penalty) if compliance else ()),
    )
    table = policy.report(everywhere, len(points), policy.columns)
    table[len(model.parameters) + len(problem.design) :, ~operated] = np.nan
    columns = dict(zip(policy.columns, table, strict=False))
    basis = Basis(whole, model, limits, optimum, policy, operated)
    weights = basis.conditional(points.weights)
    cost = model.aversion.of(table[-1, operated], weights) if operated.any() else np.nan
    return Solution(
        problem=problem,
        rule=rule,
        points=points,
        objective=model.sense * cost + 0.0,
        design=pd.Series({name: operating.pinned[name] for name in problem.design}, dtype=float),
        moments=moment_table({name: columns[name][operated] for name in problem.outputs}, weights),
        policy=pd.DataFrame(columns, index=points.values.index),
        limits=_limit_table(basis, columns, points),
        optimality=optimum.optimality,
        _basis=basis,
    )


def _requirements(
    model: PointModel, limits: Sequence[Limit], compliance: Compliance
) -> tuple[Requirement, ...]:
    chances = {limit_key(k): limit.as_probability() for k, limit in enumerate(limits)}
    return tuple(
        Requirement(chance.scaled_margins(model, compliance.sizes), compliance.prices[key])
        for key, chance in chances.items()
        if key in compliance.prices and isinstance(chance, Probable)
    )


def _where_operated(model: PointModel, values: Values, operated: Array) -> Values:
    """If that is nowhere, the model's own start is all that operation has to go by."""
    if operated.any():
        return {name: column[operated] for name, column in values.items()}
    return {v.name: np.array([v.start]) for v in model.parameters + model.recourse}


def _limit_table(basis: Basis, columns: Values, points: Points) -> pd.DataFrame:
    rows = []
    for imposed, (limit, record) in zip(basis.imposed, basis.records, strict=True):
        found = basis.predicted(imposed, columns[imposed.output], points.weights)
        measure = limit.counted if basis.optimum.compliance else imposed.measure
        rows.append(
            (
                record.bound,
                measure(*found) if len(found.outputs) else np.nan,
                -basis.model.sense * imposed.side * record.price + 0.0,
                np.nan if record.z is None else record.z,
            )
        )
    return pd.DataFrame(
        np.reshape(rows, (-1, 4)),
        index=pd.Index([limit.label for limit in basis.limits], name="limit"),
        columns=["imposed", "reached", "shadow_price", "z"],
    )
