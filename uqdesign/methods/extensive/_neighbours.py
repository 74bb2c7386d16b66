"""The structures next to a given one, by the model's linear constraints and logic."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from uqdesign.model import PointModel, Variable, as_matrix, names_of
from uqdesign.model.expressions import NONLINEAR
from uqdesign.model.scaling import measured_sizes, rounded_sizes
from uqdesign.solvers import BuiltInSolver, Effort, Search
from uqdesign.statistics import Aversion
from uqdesign.support import Array, check_time


class Neighbourhood:
    """A structure is an array with a 0 or a 1 for each of the `binaries`.

    Only those are allowed whose linear rows can hold at each of the `points`.
    """

    def __init__(self, model: PointModel, binaries: Sequence[Variable], points: Array) -> None:
        self._points = points
        self._binaries = binaries
        is_linear = model.degrees(set(names_of(model.variables))) < NONLINEAR
        rows = list(itertools.compress(model.rows, is_linear))
        self._start = model.completed(model.parameter_values(points))
        self._sizes = replace(rounded_sizes(measured_sizes(model, self._start), True), cost=1.0)
        linear = model.copy(rows=rows, cost_size=1.0, aversion=Aversion())
        linear.cost = model.graph.total(
            linear.add_setting(_pull_on(v), 0.0) * model.graph.symbol(v.name) for v in binaries
        )
        self._model = linear

    def around(self, structure: Array) -> Iterator[Array]:
        """Each is the nearest structure in which one binary differs, where none before it does."""
        has_differed = np.zeros(len(structure), bool)
        for j in range(len(structure)):
            if not has_differed[j]:
                neighbour = self.nearest(structure, flipped=j)
                if neighbour is not None:
                    differs = neighbour != structure
                    # A wider move is no substitute for the least one in each of its binaries.
                    has_differed |= differs & (differs.sum() <= 2)
                    yield neighbour

    def nearest(self, target: Array, flipped: int | None = None) -> Array | None:
        """The structure that differs least from these values between 0 and 1, if any is allowed."""
        check_time()
        model = self._model.copy()
        for variable, value in zip(self._binaries, target.tolist(), strict=True):
            model.settings[_pull_on(variable)] = 1 - 2 * value
        if flipped is not None:
            binary, value = self._binaries[flipped], 1 - float(target[flipped])
            held = replace(binary, lower=value, upper=value)
            model.first_stage = [held if v is binary else v for v in model.first_stage]
        weights = np.full(len(self._points), 1 / len(self._points))
        problem = BuiltInSolver().prepare(model, weights, self._sizes, Effort.FAR, Search())
        outcome = problem.solve(self._points, self._start)
        return as_matrix(self._binaries, outcome.values, 1)[0] if outcome.optimal else None


def _pull_on(binary: Variable) -> str:
    return f"pull on {binary.name}"
