"""The cells, how one is run, and which refusals and shortfalls are expected."""

import itertools
import re
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import uqdesign as uq

from .cases import LAWS, Case
from .criteria import CRITERIA
from .inputs import INPUTS
from .judging import Fault, Kind, infeasibility_faults
from .plant import MODELS
from .verbs import VERBS, Trial


@dataclass(frozen=True)
class Cell:
    case: Case
    verb: str

    def __str__(self) -> str:
        return f"{self.case}/{self.verb}"

    @classmethod
    def parse(cls, text: str) -> "Cell":
        """From an id such as `mean+chance/linear/table/free/solve`."""
        criteria, model, input_name, law, verb = text.split("/")
        names = () if criteria == "none" else tuple(criteria.split("+"))
        return cls(Case(names, model, input_name, law), verb)


def all_cases() -> list[Case]:
    criteria = [names for count in (0, 1, 2) for names in itertools.combinations(CRITERIA, count)]
    return [Case(*axes) for axes in itertools.product(criteria, MODELS, INPUTS, LAWS)]


@dataclass(frozen=True)
class Refusal:
    """An error that is the right answer where it `applies`, if it names its real reason."""

    applies: Callable[[Cell], bool]
    pattern: str


@dataclass(frozen=True)
class Shortfall:
    """Faults that match `pattern` are known where it `applies`, unless they are unsound.

    The tests require `example` to fail, so an entry has to go once it is mended.
    """

    reason: str
    applies: Callable[[Cell], bool]
    pattern: str
    example: str


REFUSALS = [
    Refusal(
        lambda cell: cell.verb == "formulate" and cell.case.stops,
        "Operable has no single-level form",
    ),
    Refusal(
        lambda cell: cell.verb == "optimality_gap" and cell.case.states_probability,
        "optimality_gap does not take Chance or Operable",
    ),
    Refusal(
        lambda cell: cell.verb == "prove" and cell.case.is_searched,
        "search for a probability on distributions is local",
    ),
    Refusal(
        lambda cell: cell.verb == "prove" and cell.case.stops,
        "Under Operable, a proof needs",
    ),
    Refusal(
        lambda cell: cell.verb == "simulate" and "flexible" in cell.case.criteria_names,
        "Flexible, which searches a box, would take thousands of runs",
    ),
    Refusal(
        lambda cell: cell.verb == "stage" and cell.case.states_probability,
        "an earlier decision cannot know which paths are to fail",
    ),
    Refusal(
        lambda cell: cell.verb == "stage" and "flexible" in cell.case.criteria_names,
        "Flexible",
    ),
    Refusal(lambda cell: cell.verb == "stage" and cell.case.has_law, "controls"),
]

TOO_EXPENSIVE = r"^suboptimal: [\w ]+ costs"
GAVE_UP = r"^suboptimal: called infeasible.*No design was found that meets"


SHORTFALLS = [
    Shortfall(
        "With an operating cost, the rows that Operable leaves out are a local choice",
        lambda cell: cell.case.stops and cell.case.input.is_table,
        f"{TOO_EXPENSIVE}|called infeasible.*may have missed one that leaves some out",
        example="operable+risk/convex/table/linear/solve",
    ),
    Shortfall(
        "The search is local, and can stall on the kinks of a law or the steps of a discrete input",
        lambda cell: (
            cell.case.is_searched
            and (bool(cell.case.signals) or cell.case.input_name == "discrete")
        ),
        f"{TOO_EXPENSIVE}|{GAVE_UP}|possible: a fixed setpoint|the nominal design is better",
        example="spread+operable/maximised/discrete/free/solve",
    ),
    Shortfall(
        "Under Operable, a given design's law can stop a hair short of a discrete value in the box",
        lambda cell: (
            cell.verb == "evaluate"
            and cell.case.stops
            and bool(cell.case.signals)
            and cell.case.input_name == "discrete"
        ),
        "'flexibility' .* as the solution says",
        example="operable+flexible/linear/discrete/linear/evaluate",
    ),
    Shortfall(
        "A model that is not convex can end at a local optimum",
        lambda cell: not cell.case.model.convex,
        TOO_EXPENSIVE,
        example="cvar+risk/non-convex/continuous/free/solve",
    ),
    Shortfall(
        "On a surrogate, the controls do not always find the prices of two limits",
        lambda cell: cell.verb == "simulate" and len(cell.case.criteria) > 1,
        f"{TOO_EXPENSIVE}|{GAVE_UP}|as the solution says",
        example="spread+chance/linear/continuous/free/simulate",
    ),
    Shortfall(
        "The exported model has no start for a law's gains, and its clip is not convex",
        lambda cell: cell.verb == "formulate" and bool(cell.case.signals),
        TOO_EXPENSIVE,
        example="flexible+risk/flowsheet/continuous/linear/formulate",
    ),
]


class Status(Enum):
    RIGHT = "right"
    INFEASIBLE = "rightly infeasible"
    REFUSED = "rightly refused"
    KNOWN = "known shortfall"
    WRONG = "wrong"
    CRASHED = "crashed"


@dataclass(frozen=True)
class Outcome:
    cell: Cell
    status: Status
    detail: str
    seconds: float

    @property
    def is_bad(self) -> bool:
        return self.status in (Status.WRONG, Status.CRASHED)

    def __str__(self) -> str:
        return f"{self.status.value}  {self.cell}  {self.detail}".rstrip()


@lru_cache(maxsize=1)
def _trial_of(case: Case) -> Trial:
    """The cells of one case run in a row, and share its solve."""
    return Trial(case)


def run(cell: Cell) -> Outcome:
    start = time.process_time()
    with warnings.catch_warnings():
        # A caveat does not excuse a wrong answer. One of numpy's is an error, as in all the tests.
        warnings.simplefilter("ignore", uq.UqDesignWarning)
        warnings.simplefilter("error", RuntimeWarning)
        status, detail = _check(cell)
    return Outcome(cell, status, " ".join(detail.split()), time.process_time() - start)


def _check(cell: Cell) -> tuple[Status, str]:
    faults: list[Fault] = []
    status, detail = Status.RIGHT, ""
    try:
        for fault in VERBS[cell.verb](_trial_of(cell.case)):
            faults.append(fault)
    except uq.InfeasibleError as error:
        faults.extend(infeasibility_faults(error, _trial_of(cell.case).best))
        status, detail = Status.INFEASIBLE, str(error)
    except Exception as error:
        stopped = Fault(Kind.SUBOPTIMAL, f"stopped: {error}")
        if _is_known(cell, stopped):
            return Status.KNOWN, str(stopped)
        if not _is_expected(cell, error):
            place = traceback.extract_tb(error.__traceback__)[-1]
            return Status.CRASHED, f"{type(error).__name__} in {place.name}: {error}"
        status, detail = Status.REFUSED, str(error)
    if not faults:
        return status, detail
    are_all_known = all(_is_known(cell, fault) for fault in faults)
    return Status.KNOWN if are_all_known else Status.WRONG, "; ".join(map(str, faults))


def _is_expected(cell: Cell, error: Exception) -> bool:
    if not isinstance(error, uq.UqDesignError):
        return False
    return any(
        refusal.applies(cell) and re.search(refusal.pattern, str(error)) for refusal in REFUSALS
    )


def _is_known(cell: Cell, fault: Fault) -> bool:
    if fault.kind is Kind.UNSOUND:
        return False
    text = " ".join(str(fault).split())
    return any(known.applies(cell) and re.search(known.pattern, text) for known in SHORTFALLS)
