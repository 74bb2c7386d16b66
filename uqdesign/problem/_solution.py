"""The best design, with the policy for operating it."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from uqdesign.criteria import Weighted
from uqdesign.errors import InputError
from uqdesign.model import adapting, error_in
from uqdesign.operation import PlantPolicy, Policy, sample_table
from uqdesign.problem._fingerprint import behaviour, structure
from uqdesign.problem._problem import Problem
from uqdesign.problem._record import SolveRecord
from uqdesign.problem._saved_file import write_file
from uqdesign.problem._simulated import SimulatedPlan
from uqdesign.problem._sources import PlantKind
from uqdesign.problem._summary import design_summary, law_table
from uqdesign.problem._task import Task
from uqdesign.responses import Response
from uqdesign.rules import Points, Rule, is_discrete
from uqdesign.solvers.external import PyomoSolver
from uqdesign.statistics import GramCharlier, checked_series
from uqdesign.support import Array, Block, Result, budgeted, instance, listing, suggestion, warn
from uqdesign.uncertainty import Inputs


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """The best design and its operating policy.

    Attributes:
        problem: The problem that was solved.
        rule: The integration rule that gave the points.
        points: The rule's points and weights.
        objective: The expected objective, losses included, in the model's own sense.
        design: The value of each design variable.
        moments: The mean, standard deviation and skewness of each output, by the rule.
        policy: Parameters, variables and outputs at each of the rule's points.
        limits: For each limit, the value imposed, the value reached, and the shadow price: the
            change in the objective for a unit rise in the limit. A quantile is taken as μ ± z·σ,
            unless it was designed for as a probability.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> print(solution.design.index.tolist(), round(solution.objective, -1))
        ['V'] 500.0
    """

    problem: Problem
    rule: Rule
    points: Points
    objective: float
    design: pd.Series
    moments: pd.DataFrame
    policy: pd.DataFrame
    limits: pd.DataFrame

    # For the rest of uqdesign. These are not part of its API.
    task: Task
    record: SolveRecord
    operating_policy: PlantPolicy
    operated: Array
    """Whether each of the rule's points is."""

    @property
    def optimality(self) -> str:
        """It is "global" where convexity or branch and bound proves that, and otherwise "local".

        With integers, "global" means within a relative gap of 1e-4, which `bound` shows.
        It is "unproven" where a limit on the search's time or work, or an allowed gap, ended it.
        """
        return self.record.optimality

    @property
    def bound(self) -> float | None:
        """A proven bound on the best objective over the rule's points, or None."""
        unproven = self.record.unproven
        if unproven is not None:
            gap = unproven.gap
        else:
            gap = self.record.accepted_gap if self.optimality == "global" else None
        return None if gap is None else self.objective - self.operating_policy.sense * gap

    @property
    def local_optima(self) -> int:
        """How many distinct local optima the search found, this one among them."""
        return self.record.local_optima

    @property
    def alternatives(self) -> pd.DataFrame:
        """The next best structures that the search found: a row each, with objective and design."""
        rows = [
            [each.objective, *map(each.design.get, self.design.index)]
            for each in self.record.runners_up
        ]
        ranks = pd.RangeIndex(2, 2 + len(rows), name="rank")
        return pd.DataFrame(rows, ranks, ["objective", *self.design.index], float)

    @property
    def integration_error(self) -> float | None:
        """Where `solve` chose the rule, its estimate of the relative integration error."""
        return None if self.record.check is None else self.record.check.error

    @property
    def regret(self) -> float | None:
        """For a simulator: how much better the true optimum is expected to be than this design."""
        plan = self.record.plan
        return plan.regret if isinstance(plan, SimulatedPlan) else None

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left unchecked, where a search stopped, and any argument that had no effect."""
        return self.record.doubts + self.record.notes

    @property
    def control_laws(self) -> pd.DataFrame:
        """A row a control, with its intercept and its gain on each signal, in the model's units."""
        return law_table(self.task.model, self.record.values)

    @property
    def adapting(self) -> tuple[str, ...]:
        """The variables that adapt to every parameter, which takes perfect information."""
        if self.task.kind is PlantKind.SIMULATOR:
            return self.task.adapting_controls
        return tuple(adapting(self.operating_policy.model))

    def operate(
        self, parameters: pd.DataFrame, *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Operate the design at each row of parameter values.

        Args:
            parameters: A DataFrame with a column for each uncertain parameter. A noisy sensor's
                error is taken from the column "error in <signal>", or else as zero.
            executor: A `concurrent.futures` executor or a Dask client, to share the work. The
                result is the same without it.

        Returns:
            A row for each sample, with the parameters, variables, outputs and a `status` of
            "optimal", "infeasible" (no feasible operation exists) or "failed" (the solver gave up).

        Examples:
            >>> import uqdesign as uq
            >>> from uqdesign.examples import tank
            >>> import pandas as pd
            >>> solution = uq.solve(tank.problem, uq.SC51())
            >>> today = solution.operate(pd.DataFrame({"flow": [11], "k": [1.8]}))
            >>> print(today.at[0, "status"], round(today.at[0, "x"], 2))
            optimal 0.82
        """
        policy = self.operating_policy
        inputs = self.problem.all_inputs
        rows = inputs.rows_of(parameters)
        errors = [c for c in map(str, parameters.columns) if c.lower().startswith(error_in(""))]
        unknown = [name for name in errors if name not in inputs.names]
        if unknown:
            raise InputError(
                f"The column {listing(unknown)} is the error of no noisy sensor. Only a signal "
                "given as Measured(signal, noise) has one. " + suggestion(unknown[0], inputs.names)
            )
        outside = policy.outside_domains(rows)
        if outside:
            warn(outside)
        with budgeted(executor=executor):
            operation = policy.run(rows, policy.columns)
        return sample_table(operation, policy.columns, parameters.index)

    def response(self, output: object) -> Response:
        """An output as a function of the parameters, under this policy. NaN where inoperable.

        Args:
            output: A variable or an output, by name or itself.

        Returns:
            A `Response`.
        """
        policy = self.operating_policy
        inputs = self.problem.all_inputs
        name = policy.column(output)
        response = Response(partial(_output_at, policy, inputs, name), inputs, name)
        response.round_off = policy.round_off
        response.shares_itself_out = policy.cost.is_precious
        return response

    def gram_charlier(self, output: object) -> GramCharlier:
        """The approximate distribution of an output, from its three moments (Eq. 12).

        Args:
            output: A variable or an output, by name or itself.

        Returns:
            A `GramCharlier` series.
        """
        name = self.operating_policy.column(output)
        return checked_series(name, *self.at_points(name).given_operation())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this solution as JSON, for `load` to open together with its problem.

        Args:
            path: The file to write.
        """
        model = self.task.model
        solver = self.task.solver
        values = self.points.values
        solved = self.record.values | model.parameter_values(values.to_numpy())
        external = None
        if isinstance(solver, PyomoSolver):
            external = {"name": solver.name, "configured": solver.is_configured}
        content = {
            "rule": repr(self.rule),
            "external_solver": external,
            **self.record.as_json(),
            "points": {
                "labels": [each if isinstance(each, int) else str(each) for each in values.index],
                "values": values.to_dict("list"),
                "weights": self.points.weights.tolist(),
            },
            "problem": structure(self.problem, model) | behaviour(self.problem, model, solved),
        }
        write_file(path, content)

    @property
    def moves_in_steps(self) -> bool:
        """Whether integers, or rows that comply or not, make the optimum a step function."""
        counts_rows = self.record.compliance is not None and is_discrete(self.task.inputs)
        return self.task.model.has_integers or counts_rows

    def at_points(self, column: str) -> Weighted:
        """A column of `policy` with the rule's weights. NaN where a point is not operated."""
        values = np.where(self.operated, self.policy[column].to_numpy(), np.nan)
        return Weighted(values, self.points.weights)

    def summary_blocks(self) -> list[Block]:
        tables = self.problem.labels.beside(self.moments), self.limits.dropna(axis=1, how="all")
        return design_summary(self) + [table for table in tables if len(table)]


def check_solution(solution: object) -> None:
    instance(solution, Solution, "solution", "the result of solve(problem)")


def _output_at(policy: Policy, inputs: Inputs, name: str, samples: pd.DataFrame) -> Array:
    operation = policy.run(inputs.rows_of(samples), [name])
    return np.where(operation.operated, operation.values[0], np.nan)
