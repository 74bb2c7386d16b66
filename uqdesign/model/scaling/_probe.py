"""A look at a model near some of its values: magnitudes, spreads and slopes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from uqdesign.model._point import PointModel, Values, as_matrix, bounds_of, names_of
from uqdesign.model.expressions import Slopes, Term
from uqdesign.support import Array

# Slopes are taken this share of a variable's size to either side of the point, so that a kink or
# a flat spot at the point itself does not hide them.
_RELATIVE_STEP = 1e-4
# A value under this may be a solver's way of saying zero.
TINY = 1e-6
# A tiny value is real if the user started the variable within this factor of it.
_STARTED_NEAR = 1e3
# A stated size grows once the variable is more than this many times it. Published flowsheets state
# sizes that are out by 100,000, at which no tolerance can be met.
_MOST_OVER_STATED = 100


class Probe:
    """The magnitudes and spreads in some values of a model, and slopes at their most central point.

    Arrays here have an entry for each parameter, and then for each variable.
    """

    def __init__(self, model: PointModel, values: Values) -> None:
        self._model = model
        variables = model.parameters + model.variables
        self.names = names_of(variables)
        self.parameters = len(model.parameters)
        self.is_variable: Array = np.arange(len(variables)) >= self.parameters
        self.points = max(np.size(values[v.name]) for v in model.parameters + model.operating[:1])
        table = np.nan_to_num(as_matrix(variables, values, self.points))
        typical: Array = np.sqrt(np.mean(table**2, axis=0))
        facts: Array = np.array([(v.size or 0.0, v.spread, v.start, v.integer) for v in variables])
        stated, spreads, starts, integer = np.abs(facts).T
        lower, upper = bounds_of(variables)
        self.stated: Array = stated > 0
        """Whether it has a stated size."""
        self.integer: Array = integer > 0
        # The sizes that we stated ourselves stand. Those that the user stated may have to grow.
        trusted = np.array(
            [k < self.parameters or v.internal or v.integer for k, v in enumerate(variables)]
        )
        stated = np.where(trusted, stated, np.maximum(stated, typical / _MOST_OVER_STATED))
        self.magnitudes = np.where(self.stated, stated, typical)
        """Its stated size, or else its root mean square over the points."""
        self.spreads = np.where(spreads > 0, spreads, table.std(axis=0))
        self.widths = np.where(lower < upper, upper - lower, 1.0)
        """The distance between its bounds, or 1 if it is fixed."""
        started_there = (starts > 0) & (starts < _STARTED_NEAR * typical)
        self.may_be_zero = ~self.stated & ~started_there
        """Whether a tiny value of it is to be read as zero."""
        self._centre = table[_most_central(table[:, : self.parameters])]

    def values(self, terms: Sequence[Term], zeroed: Array | bool = False) -> Array:
        """Return the terms' values at the central point, with any `zeroed` variables at zero."""
        point = np.where(zeroed, 0.0, self._centre)
        return self._model.evaluate(terms, self._named(point), 1)[:, 0]

    def read_as_zero(self, variables: Array) -> None:
        """Take away the magnitudes and spreads of the variables in this mask."""
        self.magnitudes = np.where(variables, 0.0, self.magnitudes)
        self.spreads = np.where(variables, 0.0, self.spreads)
        self.may_be_zero |= variables

    def slopes(self, terms: Sequence[Term]) -> sparse.csr_array:
        """Return the magnitudes of the terms' slopes, one row per term, with no zeros stored.

        Each is the larger of the slopes just above and just below the central point.
        """
        zero = (self.may_be_zero & (self.magnitudes < TINY)) | (self.magnitudes == 0)
        sizes = np.where(zero, np.minimum(self.widths, 1.0), self.magnitudes)
        above, below = self._either_side(terms, self._steps(sizes))
        above.data = _finite(np.fmax(np.abs(above.data), np.abs(below.data)))
        above.eliminate_zeros()
        return above

    def slopes_and_curvatures(self, term: Term, sizes: Array) -> tuple[Array, Array]:
        """Return the magnitudes of one term's first and second derivatives.

        The second derivatives are rough: they are central differences of the slopes, with all the
        variables moved at once.
        """
        steps = self._steps(sizes)
        above, below = (slopes.toarray()[0] for slopes in self._either_side([term], steps))
        with np.errstate(all="ignore"):
            curvatures = np.abs(above - below) / (2 * steps)
        return _finite(np.fmax(np.abs(above), np.abs(below))), _finite(curvatures)

    def _steps(self, sizes: Array) -> Array:
        steps = _RELATIVE_STEP * sizes * uneven(len(sizes))
        steps[: self.parameters] = 0.0
        return steps

    def _either_side(self, terms: Sequence[Term], steps: Array) -> list[sparse.csr_array]:
        """Return the terms' Jacobians at the centre plus and minus these steps."""
        slopes = Slopes.of(self._model.graph, terms)
        settings = self._model.settings
        sides = (self._named(self._centre + steps), self._named(self._centre - steps))
        return [slopes(settings | side, self.names) for side in sides]

    def _named(self, vector: Array) -> Values:
        return dict(zip(self.names, vector.tolist(), strict=True))


def uneven(count: int) -> Array:
    """Numbers from 0.5 to 1.5, no two alike, so that steps of these lengths do not cancel."""
    golden_ratio = (5**0.5 - 1) / 2
    return 0.5 + golden_ratio * np.arange(1, count + 1) % 1


def _most_central(parameters: Array) -> int:
    """Return the index of the point nearest to the mean, measured in standard deviations."""
    spreads = parameters.std(axis=0)
    standard = (parameters - parameters.mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)
    return int(np.argmin((standard**2).sum(axis=1)))


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0.0)
