"""`write_report`: a design review, as a page or as a workbook."""

import os
from pathlib import Path

from uqdesign.errors import InputError
from uqdesign.postoptimal.studies import Comparison
from uqdesign.postoptimal.validation import Validation
from uqdesign.problem import Solution, check_solution
from uqdesign.report._page import as_page
from uqdesign.report._review import Section, review, review_of_candidates
from uqdesign.support import instance, stage, warn, write_atomically

# A workbook holds the first samples, up to so many rows and so many cells.
_MOST_SAMPLES, _MOST_CELLS = 2000, 100_000


def write_report(
    path: str | os.PathLike[str],
    solution: Solution | Comparison,
    validation: Validation | None = None,
    *,
    title: str | None = None,
) -> None:
    """Write a report for a design review.

    It says what to build, whether that meets the specification, what it costs, how to run it and
    what could go wrong. To compare the cost, it also solves and validates the nominal design.

    Args:
        path: The file to write. One that ends in .xlsx is a workbook. Any other is one self-
            contained HTML page, with a warning unless it ends in .html or .htm.
        solution: The solution, or a `Comparison` of several.
        validation: The solution's validation. A comparison has its own.
        title: The report's title.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> import tempfile
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> validation = uq.validate(solution, samples=20_000)
        >>> folder = tempfile.TemporaryDirectory()
        >>> uq.write_report(f"{folder.name}/tank.xlsx", solution, validation)
        >>> folder.cleanup()
    """
    instance(path, (str, os.PathLike), "path", "the path of a file")
    ending = Path(path).suffix.lower()
    is_workbook = ending == ".xlsx"
    if isinstance(solution, Comparison):
        if validation is not None:
            raise InputError("A comparison has its own validations. Leave validation out.")
        title, sections = title or "Candidate designs", review_of_candidates(solution)
    else:
        validation = _checked(solution, validation)
        title = title or ": ".join(
            filter(None, ["Design under uncertainty", solution.problem.name])
        )
        with stage("Writing the report"):
            sections = review(validation, as_text=not is_workbook)
        if is_workbook:
            sections.insert(-1, _samples(validation))
    if is_workbook:
        from uqdesign.report._workbook import as_workbook

        write_atomically(path, as_workbook(title, sections))
        return
    write_atomically(path, as_page(title, sections))
    if ending not in (".html", ".htm"):
        warn(f"{path} was written as HTML. End its name in .html, or in .xlsx for a workbook.")


def _checked(solution: Solution, validation: Validation | None) -> Validation:
    check_solution(solution)
    instance(validation, Validation, "validation", "the result of validate(solution)")
    assert validation is not None
    if not validation.solution.policy.equals(solution.policy):
        raise InputError("That validation is of another solution. Pass validation.solution.")
    return validation


def _samples(validation: Validation) -> Section:
    samples = validation.samples
    shown = samples.head(min(_MOST_SAMPLES, max(_MOST_CELLS // samples.shape[1], 1)))
    note = f"These are the first {len(shown):,} of the validation's {len(samples):,} cases."
    return Section("Samples", "Samples", [note, shown])
