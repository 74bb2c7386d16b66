"""The batched methods, for one model at given sizes and settings."""

import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled.batches._chord import drawn_near
from uqdesign.solvers.compiled.batches._cost import factored_cost, taped_cost
from uqdesign.solvers.compiled.batches._factored import FactoredSystem
from uqdesign.solvers.compiled.batches._interior import end_of_path
from uqdesign.solvers.compiled.batches._newton import Batch, estimated_multipliers, newton
from uqdesign.solvers.compiled.batches._system import (
    Constraints,
    Direction,
    Iterates,
    KktInput,
    System,
    columns,
)
from uqdesign.solvers.compiled.batches._taped import TapedSystem
from uqdesign.support import Array

# In a start that has no multipliers, a constraint this near its bound is taken as active.
_ON_ITS_BOUND = 1e-6
# Fewer samples never repay a tape, so their choice needs no estimate.
_FEWEST_TO_TAPE = 100
# A walk's first stride is this share of the way, since the whole way at once has already failed.
_FIRST_STRIDE = 0.5
# After a stride that succeeds, the next is this many times as long, so that an easy walk ends soon.
_STRIDE_GROWTH = 1.5
# After a stride that fails, the next is this share of it.
_STRIDE_CUT = 0.35
# A walk that needs a shorter stride has met the edge of operability, or a fold.
_SHORTEST_STRIDE = 0.02


class BatchSolver:
    """Minimises a model's cost over its variables. `samples` is how many it is to be used for."""

    def __init__(self, model: PointModel, sizes: Sizes, samples: float) -> None:
        point = PointFunctions.of(model)
        self.constants = constants(model, sizes)
        variable_bounds, row_bounds = scaled_bounds(model, sizes)
        constraints = Constraints(variable_bounds, row_bounds)
        self.constraints = constraints
        self.is_linear = point.is_linear
        self.is_taped = samples >= _FEWEST_TO_TAPE and (
            taped_cost(model).of(samples) < factored_cost(model).of(samples)
        )
        self._shares_factors = model.is_large
        kind = TapedSystem if self.is_taped else FactoredSystem
        key = kind, point, constraints.form
        self._system: System = model.graph.keep(key, lambda: kind(model, constraints))

    def residuals(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """Return the constraints' residuals, and the cost."""
        bodies, cost = self._system.values(self.constants, x, parameters)
        return self.constraints.residuals(bodies, x), cost

    def direction(self, kkt: KktInput) -> Direction:
        return self._system.direction(self.constants, kkt)

    def guessed(self, parameters: Array, x: Array) -> Iterates:
        """Return iterates at an x that is thought to be optimal, with estimated multipliers."""
        reached = self.residuals(x, parameters)[0] > -_ON_ITS_BOUND
        reached[: self.constraints.equalities] = True
        return Iterates(x, estimated_multipliers(self, parameters, x, reached))

    def signed_multipliers(self, iterates: Iterates) -> Array:
        """Return a multiplier for each row and then for each variable.

        It is positive at an upper bound, and negative at a lower bound.
        """
        return self.constraints.by_source @ iterates.multipliers

    def solve(self, parameters: Array, start: Iterates) -> Batch:
        """Try the start's active set first, and the interior-point method where that fails."""
        batch = newton(self, parameters, start)
        rest = np.flatnonzero(~batch.accepted)
        if len(rest):
            found, accepted, _ = self.interior(columns(parameters, rest), start[rest].x)
            batch.accepted[rest] = accepted
            batch.iterates[rest[accepted]] = found[accepted]
        return batch

    def newton(self, parameters: Array, start: Iterates) -> Batch:
        return newton(self, parameters, start)

    def from_optima(
        self, origins: Array, optima: Iterates, nearest: Array, parameters: Array
    ) -> Batch:
        """Solve each sample by Newton steps, from the one of `optima` that `nearest` names.

        `origins` are the parameter values of those optima. In a large model, chord steps that share
        an optimum's factors come first.
        """
        start = optima[nearest]
        system = self._system
        if not (self._shares_factors and isinstance(system, FactoredSystem)):
            return newton(self, parameters, start)
        with np.errstate(all="ignore"):
            drawn = drawn_near(self, system, origins, optima, nearest, parameters)
        batch = newton(self, parameters, drawn, stepped=True)
        batch.iterates[~batch.accepted] = start[~batch.accepted]
        return batch

    def interior(self, parameters: Array, x: Array) -> Batch:
        """Follow the central path until the active set is plain, then finish by Newton steps."""
        with np.errstate(all="ignore"):
            return newton(self, parameters, end_of_path(self, parameters, x))

    def walk(
        self, origins: Array, start: Iterates, parameters: Array, most_strides: int
    ) -> tuple[Iterates, Array]:
        """Solve by continuation: move the parameters in strides from `origins` to `parameters`.

        `start` has the optima at the origins, and Newton steps find the optimum after each stride.
        Return the furthest optimum of each sample, and a mask of those that got all the way.
        """
        found = start.copy()
        reached = np.zeros(parameters.shape[1])
        strides = np.full(len(reached), _FIRST_STRIDE)
        for _ in range(most_strides):
            live = np.flatnonzero((reached < 1) & (strides > _SHORTEST_STRIDE))
            if not len(live):
                break
            share = np.minimum(reached + strides, 1.0)[live]
            between = share * columns(parameters, live) + (1 - share) * columns(origins, live)
            found[live], accepted, _ = newton(self, between, found[live])
            strides[live] = (share - reached[live]) * np.where(
                accepted, _STRIDE_GROWTH, _STRIDE_CUT
            )
            reached[live[accepted]] = share[accepted]
        return found, reached == 1
