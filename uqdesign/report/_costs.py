"""What a design costs, beside the nominal one, and what each of its limits adds."""

from collections.abc import Iterator

import pandas as pd

from uqdesign.criteria import probabilities_among
from uqdesign.postoptimal.studies import cost_split, nominal_validation
from uqdesign.postoptimal.validation import Validation
from uqdesign.problem import Solution, objective_title, prices_of_probabilities
from uqdesign.support import Block, figure

# With more limits than this, those that cost nothing are not listed.
_MOST_LISTED = 20


def costs(validation: Validation) -> Iterator[Block]:
    solution, policy = validation.solution, validation.solution.operating_policy
    if policy.objective is None and not solution.task.specification.losses:
        yield "The problem has no objective, so any design that meets its limits will do."
        return
    unit = solution.problem.labels.unit(policy.objective or "")
    sense = "maximised" if policy.sense < 0 else "minimised"
    objective = f"{objective_title(policy)} {validation.objective}{f', in {unit}' if unit else ''}"
    nominal = nominal_validation(validation)
    both = {"this design": validation}
    if isinstance(nominal, Validation):
        both["nominal design"] = nominal
    parts = pd.DataFrame({k: cost_split(each) for k, each in both.items()}).rename_axis("part")
    key = "What is paid for quality is the sum of the losses."
    if "up front" in parts.index:
        key = f"What is paid up front is the part that the design alone decides. {key}"
    yield f"{objective}. It is {sense}. {key}"
    yield parts
    if isinstance(nominal, Validation):
        yield from _beside_the_nominal(both, nominal)
    elif nominal:
        yield nominal
    yield from prices_of_limits(solution)


def _beside_the_nominal(both: dict[str, Validation], nominal: Validation) -> Iterator[Block]:
    yield (
        "The nominal design is the best one if every parameter is at its mean. It was given its "
        f"best policy, and operated at {len(nominal.samples):,} of the same samples. Its costs "
        "leave out those at which it cannot be operated."
    )
    limits = len(nominal.solution.task.limits)
    claims = nominal.examination.verdicts.claims
    names = [
        claim.quantity if claim.quantity.startswith("P(") else label
        for claim, label in zip(claims, nominal.criteria.index, strict=False)
    ]
    columns = {
        name: [*each.solution.design, *each.criteria["value"].iloc[:limits], each.feasibility.value]
        for name, each in both.items()
    }
    index = pd.Index([*nominal.solution.design.index, *names, "P(operable)"], name="quantity")
    yield nominal.solution.problem.labels.beside(pd.DataFrame(columns, index))


def prices_of_limits(solution: Solution) -> Iterator[Block]:
    if solution.limits.empty:
        return
    limits = solution.task.limits
    yield from prices_of_probabilities(solution)
    probabilities = probabilities_among(limits)
    for k, (limit, row) in enumerate(zip(limits, solution.limits.itertuples(), strict=True)):
        if row.shadow_price == 0 and len(limits) > _MOST_LISTED:
            continue
        if row.shadow_price == 0 and solution.moves_in_steps:
            yield (
                f"{row.Index} has no shadow price. The optimum moves in steps, so relaxing it "
                "further may save something all the same."
            )
        elif row.shadow_price == 0:
            yield f"{row.Index} does not bind, so it costs nothing."
        elif k not in probabilities:
            step = _small_step(
                limit.yardstick(10 * solution.moments.at[limit.output, "std"]), row.imposed
            )
            cost = figure(abs(row.shadow_price) * step, 3)
            yield (
                f"{row.Index} binds: tightening it by {step:g} would cost about {cost}, at the "
                "present rate."
            )
        if row.imposed != limit.bound:
            yield f"Calibration imposed {figure(row.imposed)} in its place."


def _small_step(yardstick: float, bound: float) -> float:
    """A round hundredth of the yardstick or, where that is as good as zero, of the bound."""
    step = 0.01 * yardstick
    if not step > 1e-6 * abs(bound):
        step = 0.01 * abs(bound) or 1
    return float(f"{step:.1g}")
