"""The batched methods, for one model at given sizes and settings."""

import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled.batches._barrier import BarrierMethod, Start
from uqdesign.solvers.compiled.batches._interior import end_of_path
from uqdesign.solvers.compiled.batches._newton import Batch, guessed, newton
from uqdesign.solvers.compiled.batches._samples import SampleTapes, response_tape
from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    Constraints,
    Direction,
    Iterates,
    KktInput,
    blocks_of,
    columns,
)
from uqdesign.solvers.kernel import LANES
from uqdesign.support import Array, on_threads

# In microseconds: what numpy adds to a step, for each variable and constraint of a sample.
_TIME_IN_NUMPY = 0.02
# What the calls of numpy in a step take, however few samples they are for.
_TIME_TO_CALL_NUMPY = 200.0
# A walk's first stride is this share of the way, since the whole way at once has already failed.
_FIRST_STRIDE = 0.5
# After a stride that succeeds, the next is this many times as long, so that an easy walk ends soon.
_STRIDE_GROWTH = 1.5
# After a stride that fails, the next is this share of it.
_STRIDE_CUT = 0.35
# A walk that needs a shorter stride has met the edge of operability, or a fold.
_SHORTEST_STRIDE = 0.02
# An inequality whose multiplier is smaller than this does not hold an optimum in place.
_LEAST_MULTIPLIER = 1e-8
# From nearer to its bounds, a third of a flowsheet's hard samples jam against them.
_HARD_START = Start(barrier=1e-3, margin=1e-3)


class BatchSolver:
    """Minimises a model's cost over its variables. Raises KernelError where the kernel cannot."""

    def __init__(self, model: PointModel, sizes: Sizes) -> None:
        point = PointFunctions.of(model)
        self._point = point
        self._graph = model.graph
        self._constants = constants(model, sizes)
        constraints = Constraints(*scaled_bounds(model, sizes))
        self.constraints = constraints
        self.is_linear = point.is_linear
        key = SampleTapes, point, constraints.form
        self._tapes = model.graph.keep(key, lambda: SampleTapes.written(point, constraints))
        in_numpy = _TIME_IN_NUMPY * (point.width + len(constraints.sources))
        in_kernel = sum(tape.microseconds for tape in self._tapes)
        self.microseconds = in_numpy + in_kernel
        """The estimated time of one step of one sample, among many."""
        self.microseconds_alone = _TIME_TO_CALL_NUMPY + in_numpy + LANES * in_kernel

    def residuals(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """Return the constraints' residuals, and the cost."""
        found = self._tapes.residuals(
            x=x, parameters=parameters, constants=self._constants, targets=self.constraints.targets
        )
        return found["residuals"], found["cost"][0]

    def direction(self, kkt: KktInput) -> Direction:
        found = self._tapes.direction(constants=self._constants, **vars(kkt))
        definite = found["positive_pivots"][0] == len(kkt.x)
        return Direction(found["gradient"], found["step"], found["change"], definite)

    def response(self, parameters: Array, optima: Iterates, forces: Array) -> Iterates:
        """Return how the optima and their multipliers change with ε, if ε·forces·x joins the cost.

        The active constraints stay active.
        """
        point, constraints = self._point, self.constraints
        key = response_tape, point, constraints.form
        tape = self._graph.keep(key, lambda: response_tape(point, constraints))
        active = optima.multipliers > _LEAST_MULTIPLIER
        active[: constraints.equalities] = True
        weights = active / DELTA
        shift = np.full((1, parameters.shape[1]), EPSILON)
        kkt = KktInput(optima.x, parameters, optima.multipliers, weights, 0 * weights, shift)
        # A small force would be lost beside what is left of the optima's own residuals.
        unit = np.maximum(np.abs(forces).max(axis=0), np.finfo(float).tiny)
        found = tape(constants=self._constants, forces=forces / unit, **vars(kkt))
        return Iterates(found["step"] * unit, found["change"] * weights * unit)

    def guessed(self, parameters: Array, x: Array) -> Iterates:
        return guessed(self, parameters, x)

    def signed_multipliers(self, iterates: Iterates) -> Array:
        """Return a multiplier for each row and then for each variable.

        It is positive at an upper bound, and negative at a lower bound.
        """
        return self.constraints.by_source @ iterates.multipliers

    def newton(self, parameters: Array, start: Iterates) -> Batch:
        return newton(self, parameters, start)

    def interior(self, parameters: Array, x: Array) -> Batch:
        """Follow the central path until the active set is plain, then finish by Newton steps.

        A sample that those do not accept keeps the path's end, or NaN if it did not get there.
        """

        def of_block(block: slice) -> Iterates:
            with np.errstate(all="ignore"):
                return end_of_path(self, parameters[:, block], x[:, block])

        ends = on_threads(of_block, blocks_of(self, x.shape[1]))
        return newton(self, parameters, Iterates.joined(ends))

    def with_line_search(self, parameters: Array, x: Array) -> Iterates | None:
        """Solve one sample by the slower interior-point method that has a line search.

        Unlike Newton steps, it copes where several bounds that say the same thing are active at
        once, as when a component runs out in every stream of a recycle.
        """
        with np.errstate(all="ignore"):
            method = BarrierMethod(self, parameters, x, _HARD_START)
            return method.iterates if method.converge() else None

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
