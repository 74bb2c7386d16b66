"""The `Policy` interface: what a finished design does at any values of the parameters.

Validation, rare failures, flexibility and back-off see a plant through this interface alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.criteria import NO_SPREAD
from uqdesign.errors import InputError
from uqdesign.operation._record import Operation
from uqdesign.solvers.linear import Corners
from uqdesign.statistics import ROUND_OFF, Aversion
from uqdesign.support import Array, OutOfTimeError, suggestion

# It stands for being operable, among the positions of the limits.
OPERABILITY = -1
_STATUS_NAMES = ["optimal", "infeasible", "failed"]


class SampleCost(NamedTuple):
    """What a sample costs. It comes from counts of work, so that a seed fixes every result."""

    microseconds: float
    """Its estimated time on one core."""
    is_fast: bool = False
    """Whether a sample takes microseconds rather than milliseconds."""
    in_bulk: bool = True
    """Whether samples share their work, and do not each take a solver call."""
    is_large: bool = False
    """Whether it is a flowsheet or the like, whose far samples can be very expensive."""
    is_rationed: bool = False
    """Whether checks are sized by their estimated time, and not by their precision."""
    fewest_to_send: int = 1
    """Fewer samples do not repay setting the plant up on an executor's workers."""
    is_precious: bool = False
    """Whether the user counts each one, so that no check may add any."""

    def samples_within(self, seconds: float) -> int:
        return int(1e6 * seconds / self.microseconds)


Valley = Mapping[str, float]
"""The parameters and operating variables at one locally best operation."""


class MultistartResult(NamedTuple):
    checked: int = 0
    better: int = 0
    """How many of those samples another start operated more cheaply, or operated at all."""
    largest_gain: float = 0.0
    valleys: tuple[Valley, ...] = ()
    """Those in which a policy would have to try each sample, to do as well as the starts did."""


class Forecast(NamedTuple):
    """What a surrogate expects of some samples."""

    operation: Operation
    safety: Mapping[int, Array]
    """How far each is from failing, in the surrogate's errors: by the position of each limit on a
    probability or a quantile, and for `OPERABILITY`."""


class Policy(ABC):
    """A new kind of plant needs the three abstract members. The rest have neutral defaults."""

    judged: tuple[str, ...] = ()
    """The outputs under a criterion: a sample where one has no value has failed."""
    measures_violations: bool = False
    """Whether `violations` says how far from operable a sample is, and not just that it is."""
    forecasts: int = 0
    """How many samples its surrogate can forecast in a moment. Zero if it has none."""
    tier_names: tuple[str, ...] = ("formulas", "Newton steps", "interior point", "library solver")

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """What it reports at each sample, beginning with the parameters."""

    @property
    @abstractmethod
    def cost(self) -> SampleCost: ...

    @abstractmethod
    def run_while_time_lasts(self, parameters: Array, keep: list[str]) -> Operation:
        """Operate at as many of the first rows of parameters as the budget allows.

        The result has a row for each column in `keep`, and then one for the cost.
        """

    @property
    def sense(self) -> int:
        """The user's objective is this times the cost."""
        return 1

    @property
    def aversion(self) -> Aversion:
        """How the costs at the samples make one objective."""
        return Aversion()

    @property
    def objective(self) -> str | None:
        """The name of the user's objective among the outputs."""
        return None

    @property
    def round_off(self) -> float:
        """The relative error of an output."""
        return ROUND_OFF

    @property
    def resolution(self) -> float:
        """The least spread, as a share of an output's size, that is real."""
        return NO_SPREAD

    def run(self, parameters: Array, keep: list[str]) -> Operation:
        """Operate at every row, or raise OutOfTimeError."""
        result = self.run_while_time_lasts(parameters, keep)
        if len(result) < len(parameters):
            raise OutOfTimeError
        return result

    def forecast(self, parameters: Array, keep: list[str]) -> Forecast:
        """The same at next to no cost, and roughly, if it has `forecasts`."""
        raise NotImplementedError

    def with_foresight(self) -> "Policy | None":
        """The same plant if it knew every parameter from the start, where it decides in stages."""
        return None

    def violations(self, parameters: Array) -> Array:
        """For each row, a number that is zero only where the plant can be operated."""
        return np.where(self.run(parameters, []).operated, 0.0, 1.0)

    def rough_violations(self, parameters: Array) -> Array:
        """The same with less care, to guide a search. NaN where it cannot tell."""
        return self.violations(parameters)

    def violated_corners(self, low: Array, high: Array) -> Corners | None:
        """Those of this box of parameters, if its worst point is known to be a corner."""
        return None

    def broken_constraints(self) -> Mapping[str, float]:
        """By how much the design misses each constraint that no operation can mend."""
        return {}

    def multistart(
        self, parameters: Array, random: np.random.Generator, microseconds: float
    ) -> MultistartResult:
        """Look for better operation at the first few of these samples, in about this much work."""
        return MultistartResult()

    def outside_domains(self, parameters: Array) -> str:
        """A sentence on any of these values that the plant declares impossible."""
        return ""

    def can_vary(self, output: str) -> bool:
        """False only for an output that is sure to be the same at every sample."""
        return True

    def given_cost(self, parameters: Array) -> Array:
        """At each row, the part of the cost that no decision enters."""
        return np.zeros(len(parameters))

    def column(self, output: object) -> str:
        """The name under which it reports an output, given by name or as a component."""
        name = getattr(output, "name", output)
        if not isinstance(name, str) or name not in self.columns:
            raise InputError(
                f"The solution does not report {name!r}. {suggestion(name, self.columns)} "
                "To report an Expression, name it in the problem's outputs."
            )
        return name


def sample_table(
    operation: Operation, columns: list[str], index: pd.Index | None = None
) -> pd.DataFrame:
    """A row a sample, with its status."""
    names = ["status (model)" if name == "status" else name for name in columns]
    table = pd.DataFrame(operation.values[:-1].T, index=index, columns=names, copy=False)
    table["status"] = pd.Categorical.from_codes(operation.status, _STATUS_NAMES)
    return table
