"""`write_report`: one self-contained HTML page for the design review."""

import base64
import html
import importlib.metadata
import importlib.resources
import math
import os
import platform
from collections.abc import Iterator

from uqdesign._version import __version__
from uqdesign.criteria import probabilities_among
from uqdesign.errors import InputError
from uqdesign.postoptimal.studies import drivers, flexibility
from uqdesign.postoptimal.validation import (
    Validation,
    criteria_shown,
    findings,
    headline,
)
from uqdesign.problem import Solution, check_solution, design_summary
from uqdesign.report._laws import law_panels
from uqdesign.report._plot import panels_of
from uqdesign.report._simulators import study_panels
from uqdesign.report._style import PANEL_INCHES, NotebookFigure, Panel, draw
from uqdesign.report._svg import as_svg
from uqdesign.support import Block, figure, html_blocks, instance, write_atomically
from uqdesign.uncertainty import Scenarios

# Of criteria, or of parameters in a map. More would bury the rest of the page.
_MOST_LISTED = 20
# Operability is not worth a map if the plant is operable at least this often.
_ALWAYS_OPERABLE = 0.9999
# Those whose versions can change a result.
_LIBRARIES = ("pyomo", "casadi", "highspy", "numpy", "scipy", "pandas")


def write_report(
    path: str | os.PathLike[str],
    solution: Solution,
    validation: Validation,
    *,
    title: str | None = None,
) -> None:
    """Write the verdict, the design, what its limits cost and what drives it as one HTML page."""
    check_solution(solution)
    instance(validation, Validation, "validation", "the result of validate(solution)")
    if not validation.solution.policy.equals(solution.policy):
        raise InputError("That validation is of another solution. Pass validation.solution.")
    if not title:
        title = ": ".join(filter(None, ["Design under uncertainty", solution.problem.name]))
    title = html.escape(title)
    style = importlib.resources.files(__package__).joinpath("page.css").read_text("utf-8")
    sections = {
        "The design": _design(solution, validation),
        "What each limit costs": html_blocks(_prices(solution)),
        "Distributions": _distributions(validation),
        "Where it can be operated": _region(solution, validation),
        "What drives them": _drivers(validation),
        "To repeat this": _provenance(solution, validation),
    }
    body = "\n".join(
        f"<section><h2>{name}</h2>\n{text}</section>" for name, text in sections.items() if text
    )
    write_atomically(
        path,
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{title}</title>\n'
        f"<style>\n{style}</style>\n</head>\n"
        f"<body>\n<h1>{title}</h1>\n{_verdict(validation)}\n{body}\n</body>\n</html>\n",
    )


def _verdict(validation: Validation) -> str:
    verdict = headline(validation)
    items = "".join(f"<li>{html.escape(text)}</li>" for text in findings(validation))
    key = (
        "Predicted is by the integration rule; value, low and high are by validation, with a 95 % "
        "interval. A quantile's row is in probabilities of lying below its limit."
    )
    return (
        f'<div class="verdict {verdict.partition(":")[0].lower()}"><p>{verdict}</p>'
        f"<ul>{items}</ul></div>{html_blocks([criteria_shown(validation), key])}"
    )


def _design(solution: Solution, validation: Validation) -> str:
    objective, *rest = design_summary(solution)
    text = html_blocks([f"{objective}. By validation it is {validation.objective}.", *rest])
    panels = study_panels(solution) + law_panels(solution)
    return text + _images(panels) if panels else text


def _prices(solution: Solution) -> Iterator[Block]:
    if solution.limits.empty:
        yield "The problem has no limits."
        return
    limits = solution.task.limits
    # The summary of the design has said what these cost.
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
            yield f"{row.Index} binds: tightening it by {step:g} would cost about {cost}."
        if row.imposed != limit.bound:
            yield f"Calibration imposed {figure(row.imposed)} in its place."
        if limit.imposed_z is not None and not math.isclose(row.z, limit.imposed_z):
            yield f"After calibration, the limit lies at μ ± {figure(row.z, 4)}σ."
    yield solution.limits.dropna(axis=1, how="all")
    yield "The shadow price is the change in the expected objective for a unit rise in the limit."


def _small_step(yardstick: float, bound: float) -> float:
    """A round hundredth of the yardstick or, where that is as good as zero, of the bound."""
    step = 0.01 * yardstick
    if not step > 1e-6 * abs(bound):
        step = 0.01 * abs(bound) or 1
    return float(f"{step:.1g}")


def _distributions(validation: Validation) -> str:
    tables: list[Block] = [validation.moments] if len(validation.moments) else []
    return _images(panels_of(validation, [])) + html_blocks(tables)


def _region(solution: Solution, validation: Validation) -> str:
    """Where operability is at stake, and cheap to map."""
    inputs = solution.problem.all_inputs
    specification = solution.task.specification
    ranges = next(iter(specification.boxes), None)
    at_stake = (
        ranges or specification.operability or validation.feasibility.value < _ALWAYS_OPERABLE
    )
    mappable = ranges or not isinstance(inputs, Scenarios)
    is_cheap = solution.operating_policy.cost.is_fast and len(inputs.names) <= _MOST_LISTED
    if not (at_stake and mappable and is_cheap):
        return ""
    found = flexibility(solution, ranges)
    return html_blocks(found.summary_blocks()) + _images(panels_of(found, []))


def _drivers(validation: Validation) -> str:
    texts: list[Block] = []
    panels: list[Panel] = []
    for found in drivers(validation).values():
        if isinstance(found, str):
            texts.append(found)
            continue
        title, *rest = [block for block in found.summary_blocks() if isinstance(block, str)]
        texts.append(" ".join([title.rstrip(".") + ".", *rest]))
        if not found.constant:
            panels += panels_of(found, [])
    return html_blocks(texts or ["The problem has no outputs."]) + _images(panels)


def _provenance(solution: Solution, validation: Validation) -> str:
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    criteria = [repr(criterion) for criterion in solution.problem.criteria]
    if len(criteria) > _MOST_LISTED:
        criteria[_MOST_LISTED:] = ["…"]
    facts = {
        "Rule": f"{solution.rule!r}, {len(solution.points):,} points",
        "Solver": solution.record.solver,
        "Criteria": "; ".join(criteria) or "none",
        "Validation": validation.examination.estimator.method,
        "Versions": ", ".join(
            [f"uqdesign {__version__}", f"Python {platform.python_version()}", *libraries]
        ),
    }
    items = "".join(f"<dt>{name}</dt><dd>{html.escape(text)}</dd>" for name, text in facts.items())
    return f"<dl>{items}</dl>{html_blocks(validation.inputs.summary_blocks()[1:])}"


def _images(panels: list[Panel]) -> str:
    """A picture for each panel, so that a narrow screen can stack them."""
    images = []
    for panel in panels:
        picture = NotebookFigure(figsize=PANEL_INCHES, layout="constrained")
        axes = picture.add_subplot()
        draw(panel, axes)
        source = "data:image/svg+xml;base64," + base64.b64encode(as_svg(picture)).decode()
        images.append(
            f'<img alt="{html.escape(axes.get_title() or axes.get_xlabel())}" src="{source}">'
        )
    return f'<div class="plots">{"".join(images)}</div>'
