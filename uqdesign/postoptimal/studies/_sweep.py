"""Trade-off curves: one solve for each value of a loss coefficient or a limit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from uqdesign.errors import InfeasibleError, InputError, SolveError, UqDesignError
from uqdesign.methods import checked_options, solve_task, warn_of_caveats
from uqdesign.problem import Problem, Solution, Task
from uqdesign.rules import Rule
from uqdesign.support import Block, Result, bounded_list, figure, progress_bar

# Each value is a solve, and its solution is kept.
_MOST_VALUES = 100_000
# A design variable with one of these names gets another heading.
_OWN_COLUMNS = ("status", "objective", "message")


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """The solutions of a problem at several values.

    Attributes:
        table: A row for each value. Its columns are `status` ("optimal", "unproven", "infeasible",
            "failed" or "invalid"), `objective`, each design variable, `mean(output)` and
            `std(output)` for each output, and any error's `message`.
        solutions: The solution for each value, or None.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> def problem_for(least):
        ...     return tank.under(uq.MinMean("x", least))
        >>> result = uq.sweep(problem_for, [0.7, 0.8], uq.SC51(), name="conversion")
        >>> result.table["status"].tolist()
        ['optimal', 'optimal']
    """

    table: pd.DataFrame
    solutions: tuple[Solution | None, ...]

    def summary_blocks(self) -> list[Block]:
        messages = [
            f"{figure(value)}: {text}" for value, text in self.table["message"].items() if text
        ]
        return [
            f"Sweep over {len(self.table)} values",
            self.table.drop(columns="message"),
            *messages,
        ]


def sweep(
    make_problem: Callable[[Any], Problem],
    values: Iterable[Any],
    rule: Rule | None = None,
    *,
    name: str = "value",
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: object = None,
) -> Sweep:
    """Solve a problem for each of several values. One that cannot be solved is a marked row.

    Args:
        make_problem: A function that takes one value and returns a `Problem`.
        values: The values to try.
        rule: The integration rule, which gives the points to solve on. With none, one is chosen.
        name: What to call them in the table and the plot.
        seed: Fixes every random result. None draws a fresh seed.
        fix: Values at which to hold some of the design variables, by name.
        solver: Any Pyomo solver or its name, in place of the built-in ones.

    Returns:
        A `Sweep`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> def problem_for(least):
        ...     return tank.under(uq.MinMean("x", least))
        >>> result = uq.sweep(problem_for, [0.7, 0.8], uq.SC51(), name="conversion")
        >>> result.table["V"].round().tolist()
        [11.0, 19.0]
    """
    if not callable(make_problem):
        raise InputError("make_problem must be a function from one value to a Problem.")
    options = checked_options(rule, seed)
    values = bounded_list(values, "values", "a list", _MOST_VALUES)
    if not values:
        raise InputError("sweep needs at least one value.")
    outcomes: list[Solution | UqDesignError] = []
    task = None
    with progress_bar(len(values), "Sweeping", "solves") as bar:
        for value in values:
            try:
                task = Task.of(make_problem(value), fix, solver, after=task)
                solution = solve_task(task, options)
                warn_of_caveats(solution)
                outcomes.append(solution)
            except UqDesignError as error:
                outcomes.append(error)
            bar.update()
    mistakes = [o for o in outcomes if not isinstance(o, Solution | SolveError)]
    if len(mistakes) == len(values):
        raise mistakes[0]
    table = pd.DataFrame(
        map(_row, outcomes), index=pd.Index(values, name=name, tupleize_cols=False)
    )
    table["message"] = table.pop("message")
    return Sweep(table, tuple(o if isinstance(o, Solution) else None for o in outcomes))


def _design_column(name: str) -> str:
    return f"design({name})" if name in _OWN_COLUMNS else name


def _row(outcome: Solution | UqDesignError) -> dict[str, Any]:
    if not isinstance(outcome, Solution):
        status = "invalid"
        if isinstance(outcome, InfeasibleError):
            status = "infeasible"
        elif isinstance(outcome, SolveError):
            status = "failed"
        return {"status": status, "objective": float("nan"), "message": str(outcome)}
    status = "unproven" if outcome.optimality == "unproven" else "optimal"
    row = {
        "status": status,
        "objective": outcome.objective,
        "message": " ".join(outcome.record.doubts),
    }
    row |= {_design_column(name): value for name, value in outcome.design.items()}
    for name, found in outcome.moments.iterrows():
        row |= {f"mean({name})": found["mean"], f"std({name})": found["std"]}
    return row
