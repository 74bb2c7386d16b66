"""Solves a linear model in its extensive form, or by Benders decomposition where that pays."""

import math
from functools import partial

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._layout import Layout
from uqdesign.solvers._solver import Answer, Outcome, Search, Status, verified
from uqdesign.solvers.linear._benders import Benders
from uqdesign.solvers.linear._bundles import Split
from uqdesign.solvers.linear._highs import Lp, solved
from uqdesign.solvers.linear._incumbent import incumbent
from uqdesign.solvers.linear._matrices import Matrices
from uqdesign.support import Array, figure, stage

# The extensive form's time grows about as the number of recourse variables, over all the points, to
# the power 1.7. That of a decomposition grows with that number, and with the cube root of the links
# to the design. So it pays from this many variables, times the square root of the links.
_VARIABLES_TO_PAY = 3600
# The master is searched afresh for each choice of the integers that is tried. That takes this many
# more variables, times the square of the number of integers.
_VARIABLES_FOR_INTEGERS = 600
# Its fixed cost is counted as this many more links.
_OVERHEAD_LINKS = 4
# A bundle has about this many variables, so that a call of HiGHS is mostly work.
_BUNDLE_VARIABLES = 1000
# There are at most this many bundles, so that the master stays small.
_MOST_BUNDLES = 64
# From this many bundles, it pays to solve a sample of the points first, for a start.
_FEWEST_TO_SAMPLE = 12
# That sample takes one point in this many, so that its rounds are cheap.
_ONE_IN = 6
# Its optimum is only a start, so this relative gap is enough.
_ROUGH_GAP = 1e-2
# The first box, as a share of the start's magnitudes, is wide when the optimum could be anywhere.
_FAR = 1.0
# It is narrow about the sample's optimum, which should be close.
_NEAR = 0.08
# A relative gap of this or more says nothing, and is left out of the progress line.
_LARGEST_GAP_SHOWN = 10


class LinearProblem:
    def __init__(self, model: PointModel, weights: Array, sizes: Sizes, search: Search) -> None:
        self._model = model
        self._weights = weights
        self._sizes = sizes
        self._search = search
        self._matrices = Matrices(model, sizes)

    def solve(self, parameters: Array, start: Values) -> Outcome:
        """Return the verified outcome. If decomposition fails, the extensive form is solved."""
        model = self._model
        solver = "HiGHS"
        lp, layout = self._matrices.replicated(parameters, self._weights)
        if not lp.is_finite:
            return Outcome(Status.FAILED, "a coefficient is not a finite number", solver)
        first = np.nan_to_num(
            as_matrix(model.variables, start, layout.count) / self._matrices.scale
        )
        if self._search.hold_integers:
            lp = lp.holding(layout.of_variables(first))
        answer = Answer(Status.FAILED, "")
        if _pays_to_decompose(lp, layout):
            answer = self._decomposed(lp, layout, parameters, first[0, : layout.first_stage])
        if answer.status is Status.FAILED:
            begun = incumbent(lp, layout, self._matrices, parameters, self._weights)
            answer = solved(lp, self._search.gap, partial(self._standing, layout.count), begun)
        else:
            solver = "Benders decomposition with HiGHS"
        outcome = layout.outcome(answer, solver, model, self._sizes, parameters)
        return verified(outcome, model, self._weights, self._sizes)

    def _decomposed(self, lp: Lp, layout: Layout, parameters: Array, start: Array) -> Answer:
        """Return Benders' answer. With many points, it starts from the optimum of a sample."""
        weights = self._weights
        reach = _FAR
        if layout.count >= _FEWEST_TO_SAMPLE * self._bundle_size(layout.count):
            few = np.sort(np.random.default_rng(0).permutation(layout.count)[::_ONE_IN])
            shares = weights[few] / weights[few].sum()
            rough, rough_layout = self._matrices.replicated(parameters[few], shares)
            rough.bounds[:, : layout.first_stage] = lp.bounds[:, : layout.first_stage]
            rough.integer[:] = False
            with stage("a sample of them"):
                found = self._benders(rough, rough_layout, shares).solve(start, reach, _ROUGH_GAP)
            if found.status is Status.OPTIMAL:
                start, reach = found.variables[: layout.first_stage], _NEAR
        return self._benders(lp, layout, weights).solve(start, reach)

    def _benders(self, lp: Lp, layout: Layout, weights: Array) -> Benders:
        split = Split(lp, layout, weights, self._bundle_size(layout.count))
        return Benders(lp, split, self._search, partial(self._standing, layout.count))

    def _bundle_size(self, count: int) -> int:
        size = max(
            _BUNDLE_VARIABLES // len(self._model.operating), math.ceil(count / _MOST_BUNDLES)
        )
        return min(size, count)

    def _standing(self, count: int, best: float, bound: float) -> str:
        """Return the best objective, in the user's units, and its gap, for the progress line."""
        if not math.isfinite(best):
            return "no feasible design yet"
        objective = self._model.sense * best * self._sizes.cost / count
        gap = (best - bound) / abs(best) if best else math.inf
        text = f"best {figure(objective)}"
        if gap < _LARGEST_GAP_SHOWN:
            text += f", gap {100 * gap:.3g} %"
        return text


def _pays_to_decompose(lp: Lp, layout: Layout) -> bool:
    """Whether the recourse is continuous, and large enough beside its links to the first stage."""
    first_stage = layout.first_stage
    links = np.count_nonzero(np.diff(lp.matrix[:, :first_stage][layout.once :].indptr))
    if not first_stage or lp.integer[first_stage:].any():
        return False
    enough = _VARIABLES_TO_PAY * math.sqrt(links + _OVERHEAD_LINKS)
    return layout.width - first_stage >= enough + _VARIABLES_FOR_INTEGERS * lp.integer.sum() ** 2
