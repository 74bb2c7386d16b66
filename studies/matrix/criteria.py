"""The criteria, each as uqdesign takes it and as numpy judges it.

All but the slack Chance change the answer on their own. Limits on the reserve act on the design
alone. Limits on the backup, and the Chance of meeting the demand, make operation respond. The
limits on the mean and on the CVaR contradict each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

import uqdesign as uq

from .operation import Operation
from .plant import ROUND_OFF

# A reserve under this is charged for, steeply enough to build more than the demand forces.
WANTED_RESERVE = 2.0
LOSS_FACTOR = 0.4
# More backup than any plant needs, so that some is burnt for the limit's sake.
LEAST_MEAN_BACKUP = 1.0
# Tighter than a full plot achieves, so that the plot binds and quiet days burn backup too.
MOST_STD_OF_BACKUP = 0.15
# The share of days with a negative reserve. It lies between two steps of every input.
SHORT_DAYS = 0.08
# The worst share of days, for the CVaR and for the aversion to risk.
TAIL = 0.2
# Under the least mean, which no distribution allows. A constant backup cannot keep it either.
MOST_TAIL_BACKUP = 0.9
# Lets a few days be skipped, and lies between two steps of every input.
MEET_PROBABILITY = 0.85
# Every optimum has a reserve more often than this.
SLACK_PROBABILITY = 0.2
# Excuses the highest demands, and lies between two steps of every input.
OPERABLE_PROBABILITY = 0.9
# Reaches past the highest demand of every input.
BOX = (5.0, 11.0, 21.5)
# The box is scanned in steps of 0.1.
BOX_POINTS = 166
# Enough to build for the dearest days.
RISK_WEIGHT = 0.7


@dataclass(frozen=True)
class Limit:
    """A bound on a statistic.

    Attributes:
        row: A pattern for its label in a validation.
        eased_by_backup: Whether raising the backup of every day to some floor can only help.
            If not, it must never help.
    """

    row: str
    statistic: Callable[[Operation], np.ndarray]
    bound: float
    is_floor: bool
    is_probability: bool = False
    eased_by_backup: bool = False

    def slack_of(self, value: Any) -> Any:
        return value - self.bound if self.is_floor else self.bound - value

    def slack(self, operation: Operation) -> np.ndarray:
        return self.slack_of(self.statistic(operation))

    def tightened(self, margin: float) -> "Limit":
        bound = self.bound + margin if self.is_floor else self.bound - margin
        return replace(self, bound=float(np.clip(bound, 0, 1)) if self.is_probability else bound)


@dataclass(frozen=True)
class Criterion:
    """What a criterion means.

    Attributes:
        stated: The criterion for uqdesign.
        limit: What it requires, as `validate` and `calibrate` mean it.
        approximation: What `solve` requires in its place, if that differs.
        loss: What it adds to the cost of each day.
        risk: What it makes of the days' costs, in place of their mean.
        skips: The share of days on which the demand need not be met.
        stops: Whether the plant may be inoperable on some days.
    """

    stated: Any
    limit: Limit | None = None
    approximation: Limit | None = None
    loss: Callable[[Operation], np.ndarray] | None = None
    risk: Callable[[Operation, np.ndarray], np.ndarray] | None = None
    skips: float = 0.0
    stops: bool = False

    @property
    def states_probability(self) -> bool:
        return isinstance(self.stated, uq.Chance | uq.Operable)


def feasibility(probability: float, row: str = "^feasibility") -> Limit:
    """The limit on how often the plant can run."""
    return Limit(
        row,
        Operation.probability,
        probability,
        is_floor=True,
        is_probability=True,
        eased_by_backup=True,
    )


def _loss(operation: Operation) -> np.ndarray:
    return LOSS_FACTOR * np.maximum(WANTED_RESERVE - operation.reserve, 0) ** 2


def _mean_backup(operation: Operation) -> np.ndarray:
    return operation.mean(operation.backup)


def _std_of_backup(operation: Operation) -> np.ndarray:
    return operation.std(operation.backup)


def _tail_backup(operation: Operation) -> np.ndarray:
    return operation.upper_tail(operation.backup, TAIL)


def _share_with_reserve(operation: Operation) -> np.ndarray:
    return operation.probability(operation.reserve >= -ROUND_OFF)


def _share_short(operation: Operation) -> np.ndarray:
    return 1 - _share_with_reserve(operation)


def _normal_quantile_of_reserve(operation: Operation) -> np.ndarray:
    z = stats.norm.isf(SHORT_DAYS)
    return operation.mean(operation.reserve) - z * operation.std(operation.reserve)


def _share_met(operation: Operation) -> np.ndarray:
    return operation.probability(operation.reserve + operation.backup >= -ROUND_OFF)


def _runs_throughout_box(operation: Operation) -> np.ndarray:
    """1 or 0. A clipped linear law can fall short inside the box, so its ends do not do."""
    low, _, high = BOX
    return operation.can_run_at(np.linspace(low, high, BOX_POINTS)).all(axis=-1).astype(float)


def _risk(operation: Operation, costs: np.ndarray) -> np.ndarray:
    worst = operation.upper_tail(costs, TAIL)
    return (1 - RISK_WEIGHT) * operation.mean(costs) + RISK_WEIGHT * worst


CRITERIA = {
    "loss": Criterion(uq.LargerIsBetter("reserve", WANTED_RESERVE, LOSS_FACTOR), loss=_loss),
    "mean": Criterion(
        uq.MinMean("backup", LEAST_MEAN_BACKUP),
        Limit("^mean of", _mean_backup, LEAST_MEAN_BACKUP, is_floor=True, eased_by_backup=True),
    ),
    "spread": Criterion(
        uq.MaxStd("backup", MOST_STD_OF_BACKUP),
        Limit(
            "^(std|standard deviation) of",
            _std_of_backup,
            MOST_STD_OF_BACKUP,
            is_floor=False,
            eased_by_backup=True,
        ),
    ),
    "quantile": Criterion(
        uq.MinQuantile("reserve", SHORT_DAYS, 0.0),
        Limit("quantile of", _share_short, SHORT_DAYS, is_floor=False, is_probability=True),
        approximation=Limit("quantile of", _normal_quantile_of_reserve, 0.0, is_floor=True),
    ),
    "cvar": Criterion(
        uq.MaxCVaR("backup", 1 - TAIL, MOST_TAIL_BACKUP),
        Limit("CVaR", _tail_backup, MOST_TAIL_BACKUP, is_floor=False),
    ),
    "chance": Criterion(
        uq.Chance("meet", MEET_PROBABILITY),
        Limit(
            r"^P\(meet",
            _share_met,
            MEET_PROBABILITY,
            is_floor=True,
            is_probability=True,
            eased_by_backup=True,
        ),
        skips=1 - MEET_PROBABILITY,
    ),
    "slack-chance": Criterion(
        uq.Chance("reserve >= 0", SLACK_PROBABILITY),
        Limit(
            r"^P\(reserve",
            _share_with_reserve,
            SLACK_PROBABILITY,
            is_floor=True,
            is_probability=True,
        ),
    ),
    "operable": Criterion(
        uq.Operable(OPERABLE_PROBABILITY),
        feasibility(OPERABLE_PROBABILITY, row=r"^P\(operable"),
        stops=True,
    ),
    "flexible": Criterion(
        uq.Flexible({"demand": BOX}),
        Limit("^flexibility", _runs_throughout_box, 1.0, is_floor=True, eased_by_backup=True),
    ),
    "risk": Criterion(uq.RiskAverse(TAIL, RISK_WEIGHT), risk=_risk),
}
