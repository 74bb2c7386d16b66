"""The plant, as a Pyomo model and as its twin in numpy.

A capacity is built once. Each day a backup tops it up to meet the demand. Every kind of model has
the same variables and constraints, and its own costs. A new kind is one entry in `MODELS`.

The reference relies on one property, which a new kind must keep: the cost of the backup rises
with it, and is convex up to `FIRST_STAGE`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

# The capacity's bounds. The upper one is loose, so that a design can break the plot's constraint.
SMALLEST = 6.0
LARGEST = 24.0
# The constraint on the design alone. It is under the highest demand, so the backup is needed.
PLOT = 18.0
# Small enough for the highest demand to set the capacity, unless a probability excuses it.
MOST_BACKUP = 5.0
# A unit of capacity costs 1, so the backup pays only on the highest third of the days.
BACKUP_PRICE = 3.0
# Past this much backup, the integer and disjunctive plants start a second stage.
FIRST_STAGE = 3.0
# What starting it costs: enough to move the optimum.
STAGE_FEE = 2.0
# The disjunctive plant's second stage also costs this much more for each unit.
STAGE_SURCHARGE = 1.0
# An integer design comes in modules of this size, of which the plot holds a whole number.
MODULE = 0.75
# The maximised plant's income, which keeps its profit well away from zero.
INCOME = 40.0
# The piped plant's backup passes through this many streams, which makes it count as a flowsheet.
STREAMS = 100
# How far a solver may leave a constraint or a step behind, on quantities of about 10.
ROUND_OFF = 2e-5


def _proportional(capacity: Any) -> Any:
    return capacity


def _economies_of_scale(capacity: Any) -> Any:
    return 3.0 * capacity**0.65


def _with_a_bargain(capacity: Any) -> Any:
    """One standard size is much cheaper, which makes a second valley far from the start."""
    return capacity - 2.5 / (1 + ((capacity - 17.4) / 0.4) ** 2)


def _packaged(capacity: Any) -> Any:
    """Dearer than the economies of scale at the nominal demand, and cheaper from 13.8."""
    return 10.3 + 0.45 * capacity


def _cheaper_technology(capacity: np.ndarray) -> np.ndarray:
    return np.minimum(_economies_of_scale(capacity), _packaged(capacity))


def _chosen_technology(model: Any, capacity: Any) -> Any:
    model.capital = pyo.Var(bounds=(0, 40), initialize=15.0)
    model.bespoke, model.packaged = Disjunct(), Disjunct()
    model.bespoke.price = pyo.Constraint(expr=model.capital == _economies_of_scale(capacity))
    model.packaged.price = pyo.Constraint(expr=model.capital == _packaged(capacity))
    model.technology = Disjunction(expr=[model.bespoke, model.packaged])
    return model.capital


def _flat_price(backup: Any) -> Any:
    return BACKUP_PRICE * backup


def _rising_price(backup: Any) -> Any:
    return 2.0 * backup + 0.3 * backup**2


def _piped(model: Any) -> Any:
    """The backup as it arrives: through streams in other units, and as a difference of states."""
    model.stream = pyo.Var(range(STREAMS), bounds=(0, 10 * MOST_BACKUP), initialize=1.0)
    model.total, model.arriving = pyo.Var(initialize=2.0), pyo.Var(initialize=1.0)
    model.pipe = pyo.ConstraintList()
    upstream = model.backup
    for k, stream in model.stream.items():
        model.pipe.add(stream == (0.5 if k % 2 else 2.0) * upstream)
        upstream = stream
    model.pipe.add(model.total == 2 * upstream + 1)
    model.pipe.add(model.arriving == model.total - upstream - 1)
    return model.arriving


def _binary_stage(model: Any) -> Any:
    model.started = pyo.Var(domain=pyo.Binary)
    model.stage = pyo.Constraint(expr=model.backup <= FIRST_STAGE + MOST_BACKUP * model.started)
    return STAGE_FEE * model.started


def _binary_stage_twin(backup: np.ndarray) -> np.ndarray:
    return STAGE_FEE * (backup > FIRST_STAGE + ROUND_OFF)


def _disjunctive_stage(model: Any) -> Any:
    model.fee = pyo.Var(bounds=(0, 10))
    fee_if_started = STAGE_FEE + STAGE_SURCHARGE * (model.backup - FIRST_STAGE)
    idle = [model.backup <= FIRST_STAGE]
    started = [model.backup >= FIRST_STAGE, model.fee >= fee_if_started]
    model.stage = Disjunction(expr=[idle, started])
    return model.fee


def _disjunctive_stage_twin(backup: np.ndarray) -> np.ndarray:
    fee_if_started = STAGE_FEE + STAGE_SURCHARGE * (backup - FIRST_STAGE)
    return fee_if_started * (backup > FIRST_STAGE + ROUND_OFF)


@dataclass(frozen=True)
class Stage:
    """A cost of the backup that takes integers: how to add it to a model, and its twin."""

    add_to: Callable[[Any], Any]
    cost: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Model:
    """A kind of plant. Its `building` and `running` costs take Pyomo's terms or numpy's arrays."""

    building: Callable[[Any], Any] = _proportional
    running: Callable[[Any], Any] = _flat_price
    stage: Stage | None = None
    piped: bool = False
    has_technologies: bool = False
    integer_design: bool = False
    maximised: bool = False
    convex: bool = True
    plot: float = PLOT

    @property
    def integer_operation(self) -> bool:
        return self.stage is not None

    @property
    def unit(self) -> float:
        """The capacity that one unit of the design variable, `size`, stands for."""
        return MODULE if self.integer_design else 1.0

    @property
    def design(self) -> list[str]:
        return ["size", "technology"] if self.has_technologies else ["size"]

    def design_for(self, capacity: float) -> dict[str, float]:
        """The design variables at this capacity, with the cheaper of any technologies."""
        design = {"size": capacity / self.unit}
        if self.has_technologies:
            is_packaged = _packaged(capacity) < _economies_of_scale(capacity)
            design |= {"bespoke": float(not is_packaged), "packaged": float(is_packaged)}
        return design

    def build(self) -> Any:
        model = pyo.ConcreteModel()
        model.demand = pyo.Param(initialize=11.0, mutable=True)
        model.size = pyo.Var(
            domain=pyo.Integers if self.integer_design else pyo.Reals,
            bounds=(SMALLEST / self.unit, LARGEST / self.unit),
            initialize=12.0 / self.unit,
        )
        model.backup = pyo.Var(bounds=(0, MOST_BACKUP), initialize=1.0)
        capacity = self.unit * model.size
        model.reserve = pyo.Expression(expr=capacity - model.demand)
        model.meet = pyo.Constraint(expr=capacity + model.backup >= model.demand)
        model.plot = pyo.Constraint(expr=capacity <= self.plot)
        arriving = _piped(model) if self.piped else model.backup
        if self.has_technologies:
            cost = _chosen_technology(model, capacity) + self.running(arriving)
        else:
            cost = self.building(capacity) + self.running(arriving)
        if self.stage is not None:
            cost += self.stage.add_to(model)
        if self.maximised:
            model.money = pyo.Objective(expr=INCOME - cost, sense=pyo.maximize)
        else:
            model.money = pyo.Objective(expr=cost)
        return model

    def cost(self, capacity: np.ndarray, backup: np.ndarray) -> np.ndarray:
        """The twin of the objective, always as a cost."""
        cost = self.building(capacity) + self.running(backup)
        if self.stage is not None:
            cost = cost + self.stage.cost(backup)
        return cost

    def as_cost(self, objective: float) -> float:
        """The cost that a value of the model's own objective stands for."""
        return INCOME - objective if self.maximised else objective


MODELS = {
    "linear": Model(),
    "convex": Model(running=_rising_price),
    "flowsheet": Model(running=_rising_price, piped=True),
    "non-convex": Model(building=_economies_of_scale, convex=False),
    "two-valleys": Model(building=_with_a_bargain, convex=False),
    "superstructure": Model(building=_cheaper_technology, has_technologies=True, convex=False),
    "integer-design": Model(integer_design=True),
    "integer-operation": Model(stage=Stage(_binary_stage, _binary_stage_twin)),
    "disjunctive": Model(stage=Stage(_disjunctive_stage, _disjunctive_stage_twin)),
    "maximised": Model(maximised=True),
}
