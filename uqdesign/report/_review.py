"""What a design review asks, in the order in which it asks. A page or a workbook then shows it."""

import importlib.metadata
import math
import platform
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
from pandas.api.types import is_string_dtype

from uqdesign._version import __version__
from uqdesign.postoptimal.studies import Comparison, cost_split, drivers, flexibility
from uqdesign.postoptimal.validation import Validation, criteria_shown, findings, headline
from uqdesign.problem import how_it_was_solved, how_to_operate, what_to_build
from uqdesign.report._controls import controls_of
from uqdesign.report._costs import costs
from uqdesign.report._distributions import varies
from uqdesign.report._laws import law_panels
from uqdesign.report._plot import panels_of
from uqdesign.report._simulators import study_panels
from uqdesign.report._style import Panel, labelled, with_superscripts
from uqdesign.statistics import GramCharlier
from uqdesign.support import Block, abridged, plural
from uqdesign.uncertainty import Scenarios

# Of criteria, or of parameters in a map. More would bury the rest of the page.
_MOST_LISTED = 20
# Operability is not worth a map if the plant is operable at least this often.
_ALWAYS_OPERABLE = 0.9999
# Those whose versions can change a result.
_LIBRARIES = ("pyomo", "casadi", "highspy", "numpy", "scipy", "pandas")
_KEY = (
    "Predicted is what the design method expected. Value is what the validation found, and low and "
    "high are its 95 % interval. A quantile's row is in probabilities of lying below its limit."
)

Content = Block | list[Panel]


class Section(NamedTuple):
    title: str
    sheet: str
    """A shorter title, for a workbook."""
    content: list[Content]
    verdict: Sequence[str] = ()
    """A headline and the findings under it, which stand out."""


def review(validation: Validation, as_text: bool) -> list[Section]:
    """With `as_text`, the criteria have only the digits that a reader needs."""
    criteria = criteria_shown(validation) if as_text else validation.criteria
    verdict = [headline(validation), *findings(validation), *validation.solution.notes]
    specification = "Does it meet the specification?"
    sections = [
        Section("What to build", "Design", list(_design(validation))),
        Section(specification, "Specification", [criteria, _KEY], verdict),
        Section("What it costs", "Cost", list(costs(validation))),
        Section("How to run it", "Operation", list(_operation(validation))),
        Section("What could go wrong", "Risks", list(_risks(validation))),
        Section("Method", "Method", list(_method(validation))),
    ]
    return [each._replace(content=list(map(_typeset, each.content))) for each in sections]


def review_of_candidates(comparison: Comparison) -> list[Section]:
    validations = comparison.validations
    first = next(iter(validations.values()))
    summary = [block for block in comparison.summary_blocks() if block is not comparison.designs]
    verdicts: list[Content] = []
    for name, each in validations.items():
        verdicts.append("\n  ".join([f"{name}. {headline(each)}", *findings(each)]))
    parts = pd.DataFrame({name: cost_split(each) for name, each in validations.items()})
    designs = first.solution.problem.labels.beside(comparison.designs)
    return [
        Section("The candidates", "Candidates", [*summary, panels_of(comparison, [])]),
        Section("What each would build", "Design", [_typeset(designs)]),
        Section("Does each meet its specification?", "Specification", verdicts),
        Section("What each costs", "Cost", [parts.rename_axis("part")]),
        Section("Method", "Method", [_provenance(first), *first.inputs.summary_blocks()]),
    ]


def _typeset(content: Content) -> Content:
    """A column named "unit" that holds numbers is one of the user's variables."""
    if isinstance(content, pd.DataFrame) and is_string_dtype(content.get("unit")):
        return content.assign(unit=content["unit"].map(with_superscripts))
    return content


def _design(validation: Validation) -> Iterator[Content]:
    yield from what_to_build(validation.solution) or ["The problem has no design variables."]
    if not validation.passed:
        yield "This design is not shown to meet its specification. The next section says why."


def _operation(validation: Validation) -> Iterator[Content]:
    solution, labels = validation.solution, validation.solution.problem.labels
    yield from how_to_operate(solution) or ["There is nothing to set in operation."]
    table, panels, left_out = controls_of(validation)
    if len(table):
        yield labels.beside(table)
        note = "Each range is over the cases that can be operated."
        if "follows" in table:
            note += " A variable follows the parameter with which it is most strongly correlated."
        yield f"{note} The table leaves out {plural(left_out, 'variable')}." if left_out else note
    yield [labelled(panel, labels.in_full) for panel in law_panels(solution) + panels]


def _risks(validation: Validation) -> Iterator[Content]:
    labels, count = validation.solution.problem.labels, len(validation.samples)
    if validation.infeasible or validation.failed:
        yield (
            f"The plant could not be operated in {validation.infeasible:,} of {count:,} cases, and "
            f"the solver gave up in {validation.failed:,}."
        )
        share = 1 - (validation.infeasible + validation.failed) / count
        is_weighted = validation.examination.estimator.weights is not None
        if is_weighted and not math.isclose(share, validation.feasibility.value):
            yield (
                "The cases are not equally likely. By their weights, the plant can be operated "
                f"with probability {validation.feasibility}."
            )
        if len(validation.blocking):
            blocking = validation.blocking.head(_MOST_LISTED).to_frame("cases")
            yield blocking.rename_axis("what stood in the way")
    else:
        yield f"The plant could be operated in all {count:,} cases."
    yield from _region(validation)
    if len(validation.moments):
        yield labels.beside(validation.moments)
    outputs = validation.solution.problem.outputs
    if any(varies(validation, name) for name in outputs):
        yield panels_of(validation, [])
    panels: list[Panel] = []
    for found in drivers(validation).values():
        if isinstance(found, str):
            yield found
        elif not found.constant:
            title, *rest = [block for block in found.summary_blocks() if isinstance(block, str)]
            yield " ".join([title.rstrip(".") + ".", *rest])
            panels += panels_of(found, [])
    yield panels


def _region(validation: Validation) -> Iterator[Content]:
    """Where operability is at stake, and cheap to map."""
    solution = validation.solution
    inputs, specification = solution.problem.all_inputs, solution.task.specification
    ranges = next(iter(specification.boxes), None)
    is_at_stake = specification.operability or validation.feasibility.value < _ALWAYS_OPERABLE
    is_mappable = not any(isinstance(part, Scenarios) for part in inputs.parts)
    is_cheap = solution.operating_policy.cost.is_fast and len(inputs.names) <= _MOST_LISTED
    if is_cheap and (ranges or (is_at_stake and is_mappable)):
        found = flexibility(solution, ranges)
        yield from found.summary_blocks()
        yield panels_of(found, [])


def _method(validation: Validation) -> Iterator[Content]:
    solution = validation.solution
    yield from how_it_was_solved(solution)
    yield study_panels(solution)
    yield _provenance(validation)
    if len(solution.limits):
        yield solution.limits.dropna(axis=1, how="all")
        yield (
            "Those are the limits as they were imposed on the rule's points. The shadow price is "
            "the change in the expected objective for a unit rise in the limit. A quantile lies z "
            "standard deviations from the mean."
        )
    moments = solution.moments[[varies(validation, name) for name in solution.moments.index]]
    series = {name: GramCharlier(*row) for name, row in moments.head(_MOST_LISTED).iterrows()}
    if series:
        yield (
            "The Gram–Charlier series approximates a distribution from three moments. It is a "
            "check only, and no verdict rests on it. Where over 1 % of its density is negative, "
            "it is not valid."
        )
        rows = [(x.skewness, round(100 * x.negative_mass, 2), x.is_valid) for x in series.values()]
        yield pd.DataFrame(rows, moments.index[: len(rows)], ["skewness", "% negative", "valid"])
    heading, *rest = validation.inputs.summary_blocks()
    yield f"The validation drew on these inputs. {heading}:"
    for block in rest:
        if isinstance(block, str):
            yield block
        elif "probability" in block.columns and len(block) > _MOST_LISTED:
            yield from (f"The first {_MOST_LISTED} are:", block.head(_MOST_LISTED))
        else:
            yield (
                solution.problem.labels.beside(block) if block.index.name == "parameter" else block
            )


def _provenance(validation: Validation) -> str:
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    versions = [f"uqdesign {__version__}", f"Python {platform.python_version()}", *libraries]
    criteria = abridged(map(repr, validation.solution.problem.criteria), _MOST_LISTED)
    facts = [
        "To repeat this:",
        f"Criteria: {criteria or 'none'}",
        f"Validation: {validation.examination.estimator.method}",
        f"Versions: {', '.join(versions)}",
    ]
    return "\n  ".join(facts)
