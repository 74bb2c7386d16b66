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
# A walk's first stride, as a share of the way. It grows on success and shrinks on failure.
_FIRST_STRIDE, _LONGER, _SHORTER = 0.5, 1.5, 0.35
# A walk that needs a shorter stride has met the edge of operability, or a fold.
_SHORTEST_STRIDE = 0.02


class BatchSolver:
    """Minimises a model's cost over its variables. `samples` is how many it is to be used for."""

    def __init__(self, model: PointModel, sizes: Sizes, samples: float) -> None:
        point, self.constants = PointFunctions.of(model), constants(model, sizes)
        self.constraints = constraints = Constraints(*scaled_bounds(model, sizes))
        self.is_linear = point.is_linear
        self.is_taped = samples >= _FEWEST_TO_TAPE and (
            taped_cost(model).of(samples) < factored_cost(model).of(samples)
        )
        self._shares_factors = model.is_large
        kind = TapedSystem if self.is_taped else FactoredSystem
        key = kind, point, constraints.form
        self._system: System = model.graph.keep(key, lambda: kind(model, constraints))

    def residuals(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """Those of the constraints, and the cost."""
        bodies, cost = self._system.values(self.constants, x, parameters)
        return self.constraints.residuals(bodies, x), cost

    def direction(self, question: KktInput) -> Direction:
        return self._system.direction(self.constants, question)

    def guessed(self, parameters: Array, x: Array) -> Iterates:
        """Multipliers for variables that are thought optimal."""
        reached = self.residuals(x, parameters)[0] > -_ON_ITS_BOUND
        reached[: self.constraints.equalities] = True
        return Iterates(x, estimated_multipliers(self, parameters, x, reached))

    def signed_multipliers(self, iterates: Iterates) -> Array:
        """One for each row and then each variable: positive at an upper bound, else negative."""
        return self.constraints.by_source @ iterates.multipliers

    def solve(self, parameters: Array, start: Iterates) -> Batch:
        """Try the start's active set first, and the interior-point method where that fails."""
        batch = newton(self, parameters, start)
        if len(rest := np.flatnonzero(~batch.accepted)):
            found, batch.accepted[rest], _ = self.interior(columns(parameters, rest), start[rest].x)
            batch.iterates[rest[batch.accepted[rest]]] = found[batch.accepted[rest]]
        return batch

    def newton(self, parameters: Array, start: Iterates) -> Batch:
        return newton(self, parameters, start)

    def from_optima(
        self, origins: Array, optima: Iterates, nearest: Array, parameters: Array
    ) -> Batch:
        """Newton steps for each sample, from the optimum at the origin that is `nearest` to it."""
        start, system = optima[nearest], self._system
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
        """Follow the optima at the origins as the parameters move from there, in strides.

        Returns the furthest optimum of each sample, and whether that is at its own parameters.
        """
        found, reached = start.copy(), np.zeros(parameters.shape[1])
        strides = np.full(len(reached), _FIRST_STRIDE)
        for _ in range(most_strides):
            if not len(live := np.flatnonzero((reached < 1) & (strides > _SHORTEST_STRIDE))):
                break
            share = np.minimum(reached + strides, 1.0)[live]
            between = share * columns(parameters, live) + (1 - share) * columns(origins, live)
            found[live], accepted, _ = newton(self, between, found[live])
            strides[live] = (share - reached[live]) * np.where(accepted, _LONGER, _SHORTER)
            reached[live[accepted]] = share[accepted]
        return found, reached == 1
