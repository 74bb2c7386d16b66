"""What the command prints without --verbose: the answer, its verdict, and every caveat."""

from collections.abc import Mapping

from uqdesign.postoptimal.validation import Validation, findings, headline
from uqdesign.problem import how_it_was_solved, how_to_operate, objective_title, what_to_build
from uqdesign.support import Block, Result, figure


def brief(
    validation: Validation, drivers: Mapping[str, Result | str], first_try: str
) -> list[Block]:
    solution = validation.solution
    title = objective_title(solution.operating_policy)
    driving = [
        each if isinstance(each, str) else each.summary_blocks()[0] for each in drivers.values()
    ]
    return [
        headline(validation),
        *what_to_build(solution),
        f"{title} {validation.objective}.",
        *findings(validation),
        *solution.notes,
        *filter(None, [first_try]),
        *how_to_operate(solution),
        *driving,
        *how_it_was_solved(solution)[:1],
        "Pass --verbose for every result in full, or --report FILE.html for a report.",
    ]


def before_calibration(validation: Validation) -> str:
    unmet = validation.criteria.query("verdict != 'met'")["verdict"]
    verdict = "; ".join(f"{label} is {verdict}" for label, verdict in unmet.head(3).items())
    objective = figure(validation.solution.objective)
    return f"Before calibration, the objective was {objective}, and {verdict or 'it passed'}."
