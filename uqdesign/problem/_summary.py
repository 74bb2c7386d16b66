"""A solution in words: its objective, how far it can be trusted, and how it is operated."""

import math
from collections.abc import Iterator
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from uqdesign.criteria import probabilities_among
from uqdesign.model import Law, PointModel, Values, degrees_of_freedom, signals_of
from uqdesign.model.expressions import Program
from uqdesign.operation import Policy
from uqdesign.support import Block, figure, listing, plural

if TYPE_CHECKING:
    from uqdesign.problem._solution import Solution

# More laws than this would bury the rest of the summary.
_MOST_EQUATIONS = 24
# The same for the names of the variables that operation sets.
_MOST_NAMES = 12
# Long names are fewer, so as to fill about this many characters.
_ROOM_FOR_NAMES = 200
# The same for the ways in which another structure differs.
_MOST_CHANGES = 4


def objective_title(policy: Policy) -> str:
    return "Risk-averse objective" if policy.aversion.weight else "Expected objective"


def design_summary(solution: "Solution") -> list[Block]:
    """The answer comes first, and how it was found last."""
    return [
        objective_line(solution),
        *what_to_build(solution),
        *solution.notes,
        *prices_of_probabilities(solution),
        *how_to_operate(solution),
        *how_it_was_solved(solution),
    ]


def what_to_build(solution: "Solution") -> list[Block]:
    if not len(solution.design):
        return []
    design = solution.design.to_frame("value").rename_axis("design")
    pinned = solution.task.model.pinned
    if any(name in pinned for name in design.index):
        design[""] = ["fixed" if name in pinned else "" for name in design.index]
    return [solution.problem.labels.beside(design), *_runners_up(solution)]


def how_to_operate(solution: "Solution") -> list[Block]:
    plan = solution.record.plan
    return [*_laws(solution), *(plan.operation(solution) if plan else _freedom(solution))]


def how_it_was_solved(solution: "Solution") -> list[Block]:
    record = solution.record
    points = plural(len(solution.points), "point")
    blocks: list[Block] = [
        (record.plan and record.plan.standing(solution))
        or f"{_standing(solution)} Solved by {record.solver} on the {points} of {solution.rule!r}.",
    ]
    if record.check:
        error, tolerance = record.check.error, record.check.tolerance
        blocks.append(
            f"On independent points, the relative integration error is at most about "
            f"{error:.2g} (tolerance {tolerance:g}). {record.check.caveat}".strip()
        )
    return blocks


def law_table(model: PointModel, values: Values) -> pd.DataFrame:
    """A row a control. A signal that a control does not follow has a gain of zero."""
    signals = signals_of(model)
    column = {signal: k for k, signal in enumerate(signals, 1)}
    table = np.zeros((len(model.laws), 1 + len(signals)))
    for row, law in zip(table, model.laws, strict=True):
        intercept, gains = law.in_users_units(model, values)
        row[0] = intercept
        row[[column[signal] for signal in law.signals]] = gains
    index = pd.Index([law.control.name for law in model.laws], name="control")
    return pd.DataFrame(table + 0.0, index, ["intercept", *signals])


def objective_line(solution: "Solution") -> str:
    policy = solution.operating_policy
    details = "maximised" if policy.sense < 0 else "minimised"
    if solution.task.specification.losses:
        details += ", losses included"
    tail, weight = policy.aversion
    if weight:
        details += f"; a weight of {weight:g} on the worst {100 * tail:g} %"
    return f"{objective_title(policy)} {figure(solution.objective)} ({details})"


def _standing(solution: "Solution") -> str:
    """Whether it is an optimum, and why."""
    record = solution.record
    model = solution.task.model
    if record.unproven:
        end = "a limit on its time or work" if record.cut_short else "the gap that was allowed"
        text = f"A feasible design, and no proven optimum: the search ended at {end}."
        if not record.cut_short and solution.bound is None:
            text = "A feasible design, and no proven optimum: the search gave no bound to rely on."
        if record.doubts:
            text = "A design that was not shown to be feasible, and no proven optimum."
        if solution.bound is not None:
            text += f" None is better than {figure(solution.bound)}."
        return text
    if record.convex and record.accepted_gap and solution.bound is not None:
        return (
            "A global optimum, within the usual gap of 0.01 %: the problem is convex, and none is "
            f"better than {figure(solution.bound, 8)}."
        )
    if record.convex and model.has_integers:
        return "A global optimum: the problem is convex but for its integers, which were searched."
    if record.convex:
        return "A global optimum: the problem is convex."
    if record.branched and solution.bound is not None:
        return (
            f"A global optimum: SCIP proves that none is better than {figure(solution.bound, 8)}."
        )
    if record.compliance and all(name in model.pinned for name in solution.design.index):
        return "The design is given, and the policy is the best that was found for it."
    if record.compliance:
        return "A local optimum: a limit on a probability is not convex."
    if record.local_optima > 1:
        return f"The best of {record.local_optima} local optima found: convexity is not proven."
    return "A local optimum, and the only one found: convexity is not proven."


def _runners_up(solution: "Solution") -> Iterator[str]:
    """Each by the whole numbers in which it differs. Of a disjunction, only what it chooses."""
    model = solution.task.model
    integers = [variable.name for variable in model.first_stage if variable.integer]
    disjuncts = set(Program.of(model.graph, [row.indicator for row in model.rows]).symbols)
    lines = []
    for objective, design in map(astuple, solution.record.runners_up):
        changed = [name for name in integers if design[name] != solution.design[name]]
        chosen = [name for name in changed if design[name] or name not in disjuncts] or changed
        parts = [
            name if design[name] and name in disjuncts else f"{name} = {design[name]:g}"
            for name in chosen
        ]
        more = f" and {len(parts) - _MOST_CHANGES} more" if len(parts) > _MOST_CHANGES else ""
        lines.append(f"{figure(objective)} with {', '.join(parts[:_MOST_CHANGES])}{more}")
    if lines:
        yield "\n  ".join(["The next best structures:", *lines])


def prices_of_probabilities(solution: "Solution") -> Iterator[str]:
    for k, limit in probabilities_among(solution.task.limits).items():
        price = solution.record.limits[k].price
        if price:
            # A power of ten: one point, or less where under two points are left to gain.
            exponent = math.floor(math.log10(max(limit.allowed, 1e-12) / 2))
            step = 10.0 ** min(exponent, -2)
            share, cost = f"{100 * step:.2g} % of probability", figure(price * step, 3)
            if solution.moves_in_steps:
                yield (
                    f"The optimum moves in steps. For {limit.label}, each {share} costs {cost} on "
                    "average."
                )
            else:
                yield f"For {limit.label}, another {share} would cost about {cost}."


def _laws(solution: "Solution") -> Iterator[str]:
    laws = solution.task.model.laws
    if laws:
        table = solution.control_laws
        lines = [_equation(law, table.loc[law.control.name]) for law in laws[:_MOST_EQUATIONS]]
        if len(laws) > len(lines):
            lines.append(f"… and {len(laws) - len(lines):,} more, in control_laws")
        yield "\n  ".join(["Control laws:", *lines])


def _freedom(solution: "Solution") -> Iterator[str]:
    """What is left to set, so that a lost equation shows."""
    laws, model = solution.task.model.laws, solution.operating_policy.model
    degrees = degrees_of_freedom(model)
    if not degrees:
        if model.recourse:
            yield "Operation has no degrees of freedom: equations set every operating variable."
        return
    internal = {variable.name for variable in model.recourse if variable.internal}
    free = [name for name in solution.adapting if name not in internal]
    freedom = f"{plural(degrees, 'degree')} of freedom"
    opening = f"The laws leave {freedom}" if laws else f"Operation has {freedom}"
    longest = max(map(len, free[:_MOST_NAMES]), default=1)
    that_fit = max(_ROOM_FOR_NAMES // longest, 1)
    names = listing(free, min(that_fit, _MOST_NAMES))
    chosen = names if len(free) == degrees else f"{degrees:,} of {names}"
    yield (
        f"{opening}. The optimiser sets {chosen} freely for each case, with perfect information. "
        "If no operator could do that, the model lacks an equation or a control law."
    )


def _equation(law: Law, coefficients: pd.Series) -> str:
    """With enough figures to be implemented, though the intercept cancels most of the rest."""
    control = law.control
    text = f"{control.name} = {figure(coefficients.iloc[0], 8)}"
    for signal in law.signals:
        gain = coefficients.iloc[1:][signal]
        text += f" {'-' if gain < 0 else '+'} {abs(gain):.8g}·{signal}"
    ends = {"at least": control.lower, "at most": control.upper}
    clips = [f"{word} {end:g}" for word, end in ends.items() if np.isfinite(end) and law.signals]
    clips += [f"within its {row.name.split()[0]} bound" for row in law.moving_bounds]
    if clips:
        text += f", kept {' and '.join(clips)}"
    return text
