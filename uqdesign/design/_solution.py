"""The best design, with the policy for operating it."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import (
    NO_SPREAD,
    Limit,
    Loss,
    Probable,
    Weighted,
)
from uqdesign.design._file import write_file
from uqdesign.design._fingerprint import behaviour, structure
from uqdesign.design._laws import equation, law_table
from uqdesign.design._problem import Problem
from uqdesign.design._record import IntegrationCheck, LimitRecord, SolveRecord, Unproven
from uqdesign.errors import InputError
from uqdesign.model import PointModel, adapting, error_in
from uqdesign.operation import Policy
from uqdesign.responses import Response
from uqdesign.rules import Points
from uqdesign.solvers.external import PyomoSolver
from uqdesign.statistics import ROUND_OFF, GramCharlier, checked_series
from uqdesign.support import (
    Array,
    Block,
    Result,
    figure,
    instance,
    listing,
    suggestion,
    warn,
)
from uqdesign.uncertainty import Inputs

_MOST_EQUATIONS = 24


@dataclass(frozen=True, eq=False)
class Basis:
    """What a solution rests on: all that validation and the studies need, and users do not."""

    whole: PointModel
    """The problem's model of one point."""
    model: PointModel
    """The same, with `fix` applied."""
    limits: Sequence[Limit]
    """The user's."""
    optimum: SolveRecord
    policy: Policy
    operated: Array
    """Whether each of the rule's points is."""

    def conditional(self, weights: Array) -> Array:
        """The weights of the points that are operated."""
        if self.operated.all():
            return weights
        return weights[self.operated] / (weights[self.operated].sum() or 1.0)

    def predicted(self, limit: Limit | None, outputs: Array, weights: Array) -> Weighted:
        """An output at the rule's points. Only a probability counts the inoperable ones."""
        if isinstance(limit, Probable):
            return Weighted(outputs, weights)
        return Weighted(outputs[self.operated], self.conditional(weights))

    @property
    def records(self) -> list[tuple[Limit, LimitRecord]]:
        return list(zip(self.limits, self.optimum.limits, strict=True))

    @property
    def imposed(self) -> list[Limit]:
        """The limits as they were imposed, which calibration may have moved."""
        return [limit.moved_to(record.bound, record.z) for limit, record in self.records]


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """The best design and its operating policy.

    Attributes:
        objective: The expected objective, losses included, in the model's own sense.
        design: The value of each design variable.
        moments: The mean, standard deviation and skewness of each output, by the rule.
        policy: Parameters, variables and outputs at each of the rule's points.
        limits: For each limit, the value imposed, the value reached, and the shadow price: the
            change in the objective for a unit rise in the limit. A quantile is taken as μ ± z·σ,
            unless it was designed for as a probability.
        optimality: "global" where convexity is proven, and otherwise "local"; or "unproven" where
            a time limit or an allowed gap ended the search.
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
    _basis: Basis

    @property
    def integration_error(self) -> float | None:
        """Where `solve` chose the rule, its estimate of the relative integration error."""
        return None if (check := self._basis.optimum.check) is None else check.error

    @property
    def bound(self) -> float | None:
        """A proven bound on the best objective over the rule's points, or None."""
        if unproven := self._basis.optimum.unproven:
            return (
                None
                if unproven.gap is None
                else self.objective - self._basis.model.sense * unproven.gap
            )
        return self.objective if self.optimality == "global" else None

    @property
    def control_laws(self) -> pd.DataFrame:
        """A row a control, with its intercept and its gain on each signal, in the model's units."""
        return law_table(self._basis.model, self._basis.optimum.values)

    @property
    def adapting(self) -> tuple[str, ...]:
        """The variables that adapt to every parameter, which takes perfect information."""
        return tuple(adapting(self._basis.policy.model))

    def operate(
        self, parameters: pd.DataFrame, *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Operate the design at each row of parameter values.

        Returns a row a sample, with the parameters, variables, outputs and a `status` of
        "optimal", "infeasible" (no feasible operation exists) or "failed" (the solver gave up).
        A noisy sensor's error is taken from the column "error in <signal>", or else as zero.
        """
        policy = self._basis.policy
        rows = (inputs := self.problem.all_inputs).rows_of(parameters)
        errors = [c for c in map(str, parameters.columns) if c.lower().startswith(error_in(""))]
        if unknown := [name for name in errors if name not in inputs.names]:
            raise InputError(
                f"The column {listing(unknown)} is the error of no noisy sensor. Only a signal "
                "given as Measured(signal, noise) has one. " + suggestion(unknown[0], inputs.names)
            )
        if outside := policy.outside_domains(rows):
            warn(outside)
        operation = policy.run(rows, executor)
        return policy.frame(operation, policy.columns, parameters.index)

    def response(self, output: Any) -> Response:
        """An output as a function of the parameters, under this policy. NaN where inoperable."""
        name, inputs, policy = column_of(self, output), self.problem.all_inputs, self._basis.policy
        response = Response(partial(_output_at, policy, inputs, name), inputs, name)
        response.round_off = NO_SPREAD if policy.operator.explicit is None else ROUND_OFF
        return response

    def gram_charlier(self, output: Any) -> GramCharlier:
        """The approximate distribution of an output, from its three moments (Eq. 12)."""
        name = column_of(self, output)
        return checked_series(name, *predicted(self, name))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this solution as JSON, for `load` to open together with its problem."""
        problem, values, basis = self.problem, self.points.values, self._basis
        model, backend = basis.model, basis.policy.backend
        solved = basis.optimum.values | model.parameter_values(values.to_numpy())
        labels = [label if isinstance(label, int) else str(label) for label in values.index]
        external = None
        if isinstance(backend, PyomoSolver):
            external = {"name": backend.name, "configured": backend.is_configured}
        write_file(
            path,
            {
                "rule": repr(self.rule),
                "external_solver": external,
                "optimum": basis.optimum.as_json(),
                "points": {
                    "labels": labels,
                    "values": values.to_dict("list"),
                    "weights": self.points.weights.tolist(),
                },
                "problem": structure(problem, model) | behaviour(problem, model, solved),
            },
        )

    def _summary(self) -> list[Block]:
        tables = self.moments, self.limits.dropna(axis=1, how="all")
        return design_summary(self) + [table for table in tables if len(table)]


def basis_of(solution: Solution) -> Basis:
    return solution._basis


def predicted(solution: Solution, name: str, limit: Limit | None = None) -> Weighted:
    outputs = solution.policy[name].to_numpy()
    return solution._basis.predicted(limit, outputs, solution.points.weights)


def column_of(solution: Solution, output: Any) -> str:
    """The name under which the solution reports an output, given by name or as a component."""
    name, known = getattr(output, "name", output), solution.policy.columns
    if not isinstance(name, str) or name not in known:
        raise InputError(
            f"The solution does not report {name!r}. {suggestion(name, known)} "
            "To report an Expression, name it in the problem's outputs."
        )
    return name


def with_check(solution: Solution, check: IntegrationCheck | None) -> Solution:
    basis = solution._basis
    return replace(solution, _basis=replace(basis, optimum=replace(basis.optimum, check=check)))


def cut_short(solution: Solution) -> Solution:
    """A solution that a finer one would have replaced, given the time."""
    optimum = solution._basis.optimum
    optimum = replace(optimum, unproven=replace(optimum.unproven or Unproven(), cut_short=True))
    basis = replace(solution._basis, optimum=optimum)
    return replace(solution, optimality=optimum.optimality, _basis=basis)


def objective_title(solution: Solution) -> str:
    return (
        "Risk-averse objective" if solution._basis.model.aversion.weight else "Expected objective"
    )


def design_summary(solution: Solution) -> list[Block]:
    """The objective, how far it can be trusted, and the design."""
    model, optimum, count = solution._basis.model, solution._basis.optimum, len(solution.points)
    goal = "maximised" if model.sense < 0 else "minimised"
    losses = ", losses included" * any(isinstance(c, Loss) for c in solution.problem.criteria)
    tail, weight = model.aversion
    risk = f"; a weight of {weight:g} on the worst {100 * tail:g} %" * bool(weight)
    proof = "the problem is convex" if optimum.convex else "convexity is not proven"
    if not optimum.convex and model.has_integers:
        proof += ", so the search over the integers may have missed a better choice"
    standing = f"A {solution.optimality} optimum: {proof}."
    if optimum.compliance and not optimum.convex:
        standing = "A local optimum: a limit on a probability is not convex."
        if all(name in model.pinned for name in solution.design.index):
            standing = "The design is given, and the policy is the best that was found for it."
    if optimum.unproven:
        end = "a limit on its time or work" if optimum.cut_short else "the gap that was allowed"
        standing = f"A feasible design, and no proven optimum: the search ended at {end}."
        standing += (
            "" if solution.bound is None else f" None is better than {figure(solution.bound)}."
        )
    blocks: list[Block] = [
        f"{objective_title(solution)} {figure(solution.objective)} ({goal}{losses}{risk})",
        f"{standing} Solved by {optimum.solver} on the "
        f"{count:,} point{'s' * (count > 1)} of {solution.rule!r}.",
    ]
    if check := optimum.check:
        blocks.append(
            f"On independent points, the relative integration error is at most about "
            f"{check.error:.2g} (tolerance {check.tolerance:g}). {check.caveat}".strip()
        )
    for limit, record in solution._basis.records:
        if isinstance(limit, Probable) and record.price:
            step = 10.0 ** min(math.floor(math.log10(max(1 - limit.bound, 1e-12) / 2)), -2)
            blocks.append(
                f"For {limit.label}, another {100 * step:.2g} % of probability would cost about "
                f"{figure(record.price * step, 3)}."
            )
    design = solution.design.to_frame("value").rename_axis("design")
    if not model.pinned.keys().isdisjoint(design.index):
        design[""] = ["fixed" * (name in model.pinned) for name in design.index]
    return [*blocks, *[design] * bool(len(design)), *on_information(solution)]


def on_information(solution: Solution) -> list[Block]:
    """The control laws, and what operation is assumed to know besides."""
    laws, table, free = solution._basis.model.laws, solution.control_laws, solution.adapting
    if not laws:
        return ["Operation assumes perfect information: every parameter is known."] * bool(free)
    shown = [equation(law, table.loc[law.control.name]) for law in laws[:_MOST_EQUATIONS]]
    if len(laws) > len(shown):
        shown.append(f"… and {len(laws) - len(shown):,} more, in control_laws")
    blocks: list[Block] = ["\n  ".join(["Control laws:", *shown])]
    if free:
        blocks.append(
            f"The laws leave freedom: {listing(free, 12)} can still adapt to every parameter, "
            "which assumes perfect information."
        )
    return blocks


def _output_at(policy: Policy, inputs: Inputs, name: str, samples: pd.DataFrame) -> Array:
    operation = policy.run(inputs.rows_of(samples), keep=[name])
    return np.where(operation.operated, operation.values[0], np.nan)


def check_solution(solution: Any) -> None:
    instance(solution, Solution, "solution", "the result of solve(problem)")
