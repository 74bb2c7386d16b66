"""The best design, with the policy for operating it."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import Limit
from uqdesign.design._file import write_file
from uqdesign.design._findings import Optimum
from uqdesign.design._fingerprint import behaviour, structure
from uqdesign.design._problem import Problem
from uqdesign.errors import InputError
from uqdesign.model import PointModel, Values
from uqdesign.operation import Policy, operating_model
from uqdesign.responses import Response
from uqdesign.rules import Points
from uqdesign.solvers import Backend
from uqdesign.solvers.external import PyomoBackend
from uqdesign.statistics import ROUND_OFF, GramCharlier, moment_table, moments
from uqdesign.support import (
    Array,
    Block,
    Result,
    Stream,
    figure,
    generator,
    instance,
    suggestion,
    warn,
)
from uqdesign.uncertainty import Inputs

_SCOUTS = 200
_SOLVER_ROUND_OFF = 1e-7
NEGATIVE_MASS = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """The best design and its operating policy.

    Attributes:
        objective: The expected objective, losses included, in the model's own sense.
        design: The value of each design variable.
        moments: The mean, standard deviation and skewness of each output, by the rule.
        policy: Parameters, variables and outputs at each of the rule's points.
        limits: For each limit, the value imposed, the value reached, and the shadow price: the
            change in the objective for a unit rise in the limit. A quantile is taken as μ ± z·σ.
        optimality: "global" where convexity is proven, and otherwise "local".
        points: The rule's points and weights.
    """

    problem: Problem
    rule: Any
    points: Points
    objective: float
    design: pd.Series
    moments: pd.DataFrame
    policy: pd.DataFrame
    limits: pd.DataFrame
    optimality: str
    _whole: PointModel
    _model: PointModel
    _optimum: Optimum
    _policy: Policy

    @property
    def integration_error(self) -> float | None:
        """Where `solve` chose the rule, its estimate of the relative integration error."""
        return None if self._optimum.check is None else self._optimum.check.error

    @property
    def _imposed(self) -> list[Limit]:
        return self._optimum.imposed(self.problem._limits)

    def operate(
        self, parameters: pd.DataFrame, *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Operate the design at each row of parameter values.

        Returns a row a sample, with the parameters, variables, outputs and a `status` of
        "optimal", "infeasible" (no feasible operation exists) or "failed" (the solver gave up).
        """
        operation = self._policy.run(self.problem.inputs.rows_of(parameters), executor)
        return self._policy.frame(operation, self._policy.columns, parameters.index)

    def response(self, output: Any) -> Response:
        """An output as a function of the parameters, under this policy. NaN where inoperable."""
        name, inputs = self._column(output), self.problem.inputs
        response = Response(partial(_output_at, self._policy, inputs, name), inputs, name)
        response.round_off = (
            _SOLVER_ROUND_OFF if self._policy.operator.explicit is None else ROUND_OFF
        )
        return response

    def gram_charlier(self, output: Any) -> GramCharlier:
        """The approximate distribution of an output, from its three moments (Eq. 12)."""
        return self._gram_charlier(self._column(output), NEGATIVE_MASS)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this solution as JSON, for `load` to open together with its problem."""
        problem, model, backend, values = (
            self.problem,
            self._model,
            self._policy.backend,
            self.points.values,
        )
        solved = self._optimum.values | model.parameter_values(values.to_numpy())
        labels = [label if isinstance(label, int) else str(label) for label in values.index]
        external = None
        if isinstance(backend, PyomoBackend):
            external = {"name": backend.name, "configured": backend.is_configured}
        write_file(
            path,
            {
                "rule": repr(self.rule),
                "external_solver": external,
                "optimum": self._optimum.as_json(),
                "points": {
                    "labels": labels,
                    "values": values.to_dict("list"),
                    "weights": self.points.weights.tolist(),
                },
                "problem": structure(problem, model) | behaviour(problem, model, solved),
            },
        )

    def _gram_charlier(self, name: str, material: float) -> GramCharlier:
        series = GramCharlier(*moments(self.policy[name].to_numpy(), self.points.weights))
        if series.negative_mass > material:
            warn(
                f"The Gram–Charlier density of {name!r} is negative over "
                f"{series.negative_mass:.2%} of its area, at a skewness of {series.skewness:.2f}. "
                "Do not rely on its tails: go by the Monte Carlo values."
            )
        return series

    def _column(self, output: Any) -> str:
        name = getattr(output, "name", output)
        if not isinstance(name, str) or name not in self.policy.columns:
            raise InputError(
                f"The solution does not report {name!r}. {suggestion(name, self.policy.columns)} "
                "To report an Expression, name it in the problem's outputs."
            )
        return name

    def _summary(self) -> list[Block]:
        return self._design_summary() + [
            table for table in (self.moments, self.limits.dropna(axis=1, how="all")) if len(table)
        ]

    def _design_summary(self) -> list[Block]:
        optimum, count = self._optimum, len(self.points)
        goal = "maximised" if self._model.sense < 0 else "minimised"
        losses = ", losses included" if len(self.problem.criteria) > len(optimum.limits) else ""
        proof = "the problem is convex" if optimum.convex else "convexity is not proven"
        if not optimum.convex and self._model.has_integers:
            proof += ", so the search over the integers may have missed a better choice"
        blocks: list[Block] = [
            f"Expected objective {figure(self.objective)} ({goal}{losses})",
            f"A {self.optimality} optimum: {proof}. Solved by {optimum.solver} on the "
            f"{count:,} point{'s' * (count > 1)} of {self.rule!r}.",
        ]
        if check := optimum.check:
            blocks.append(
                f"On independent points, the relative integration error is at most about "
                f"{check.error:.2g} (tolerance {check.tolerance:g}). {check.caveat}".strip()
            )
        design = self.design.to_frame("value").rename_axis("design")
        if self._model.pinned:
            design[""] = ["fixed" * (name in self._model.pinned) for name in design.index]
        return [*blocks, design] if len(design) else blocks


def _output_at(policy: Policy, inputs: Inputs, name: str, samples: pd.DataFrame) -> Array:
    operation = policy.run(inputs.rows_of(samples), keep=[name])
    return np.where(operation.operated, operation.values[0], np.nan)


def check_solution(solution: Any) -> None:
    instance(solution, Solution, "solution", "the result of solve(problem)")


def assemble(
    problem: Problem,
    whole: PointModel,
    model: PointModel,
    rule: Any,
    points: Points,
    optimum: Optimum,
    backend: Backend,
) -> Solution:
    """`whole` is the problem's model of one point, and `model` the same with `fix` applied."""
    operating = operating_model(model, {v.name: optimum.values[v.name] for v in model.shared})
    solved = model.parameter_values(points.values.to_numpy())
    solved |= {v.name: optimum.values[v.name] for v in model.operating if v.excess_of is None}
    scouts = problem.inputs.draw(_SCOUTS, generator(0, Stream.POLICY))
    judged = tuple(dict.fromkeys(criterion.output for criterion in problem.criteria))
    policy = Policy(operating, optimum.steering, backend, solved, scouts, problem.design, judged)
    table = policy.report(solved, len(points), policy.columns)
    columns = dict(zip(policy.columns, table, strict=False))
    return Solution(
        problem=problem,
        rule=rule,
        points=points,
        objective=model.sense * float(points.weights @ table[-1]) + 0.0,
        design=pd.Series({name: operating.pinned[name] for name in problem.design}, dtype=float),
        moments=moment_table({name: columns[name] for name in problem.outputs}, points.weights),
        policy=pd.DataFrame(columns, index=points.values.index),
        limits=_limit_table(problem._limits, optimum, columns, points, model.sense),
        optimality="global" if optimum.convex else "local",
        _whole=whole,
        _model=model,
        _optimum=optimum,
        _policy=policy,
    )


def _limit_table(
    limits: list[Limit], optimum: Optimum, columns: Values, points: Points, sense: int
) -> pd.DataFrame:
    rows = [
        (
            record.bound,
            imposed._measure(columns[imposed.output], points.weights),
            -sense * imposed._side * record.price + 0.0,
            np.nan if record.z is None else record.z,
        )
        for imposed, record in zip(optimum.imposed(limits), optimum.limits, strict=True)
    ]
    return pd.DataFrame(
        np.reshape(rows, (-1, 4)),
        index=pd.Index([limit._label for limit in limits], name="limit"),
        columns=["imposed", "reached", "shadow_price", "z"],
    )
