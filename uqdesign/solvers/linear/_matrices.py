"""A linear model, scaled, as sparse matrices whose entries follow the parameters."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from uqdesign.model import PointModel, bounds_of, names_of
from uqdesign.model.expressions import NONLINEAR, Program, Slopes, Term
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._layout import Layout
from uqdesign.solvers.linear._highs import Lp
from uqdesign.support import Array

# Points are evaluated in batches of about this many entries, to bound the memory in use.
_MOST_ENTRIES = 2**21


class Matrices:
    """The terms are the model's rows and then its cost. An entry is a slope of one of them."""

    def __init__(self, model: PointModel, sizes: Sizes) -> None:
        self.model = model
        self.scale = sizes.of_variables(model.variables)
        self.term_sizes = np.r_[sizes.of_rows(model.rows), sizes.cost]
        self.bounds = bounds_of(model.variables) / self.scale
        self.row_bounds = bounds_of(model.rows) / self.term_sizes[:-1]
        self.integer = np.array([variable.integer for variable in model.variables], bool)
        graph = model.graph
        names = names_of(model.variables)
        self._known = model.settings | dict.fromkeys(names, 0.0)
        nominal = self._known | {p.name: p.start for p in model.parameters}

        def slopes(terms: list[Term]) -> sparse.csr_array:
            return Slopes.of(graph, terms)(nominal, names)

        matrix = sparse.vstack([model.by_row(slopes), slopes([model.cost])], "csr")
        self.terms = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.columns, self._nominal = matrix.indices, matrix.data
        self._factors = self.scale[self.columns] / self.term_sizes[self.terms]
        # Slopes vary only in a term that is not linear in the variables and parameters together.
        both = {*names, *names_of(model.parameters)}
        curved = (
            np.r_[model.degrees(both), Program.of(graph, [model.cost]).degrees(both)] == NONLINEAR
        )
        self.varying = np.flatnonzero(curved[self.terms])
        self._curved = list(itertools.compress([*model.bodies, model.cost], curved))
        self._names = set(names)
        self._once = model.stands_once()

    def replicated(self, parameters: Array, weights: Array) -> tuple[Lp, Layout]:
        """Return the extensive form over these points, and where each point lies in it.

        The cost is assembled as one more row that stands once. The points' entries in such a row
        fall on the same places, where the sparse constructor adds them up.
        """
        once = np.r_[self._once, True]
        count = len(weights)
        layout = Layout(len(self.model.first_stage), len(self.scale), self._once, count)
        entries, constants = self._numbers(parameters)
        factors = np.where(once, weights[:, None], 1.0)
        factors[:, -1] *= count
        rows = np.c_[layout.row_index, np.full(count, layout.height)]
        places = rows[:, self.terms].ravel(), layout.variable_index[:, self.columns].ravel()
        shape = layout.height + 1, layout.width
        matrix = sparse.csr_array(((entries * factors[:, self.terms]).ravel(), places), shape)
        sums = np.bincount(rows.ravel(), (constants * factors).ravel())
        with np.errstate(invalid="ignore"):
            row_bounds = np.array(list(map(layout.of_rows, self.row_bounds))) - sums[:-1]
        lp = Lp(
            matrix[[-1]].toarray()[0],
            np.array(list(map(layout.of_variables, self.bounds))),
            matrix[:-1].tocsc(),
            np.where(np.isfinite(sums[:-1]), row_bounds, np.nan),
            layout.of_variables(self.integer) > 0,
            float(sums[-1]),
        )
        return lp, layout

    def each(self, parameters: Array) -> Iterator[Lp]:
        """The problem of each point alone."""
        height, width = len(self._once), len(self.scale)
        in_cost = self.terms == height
        # Every point's matrix has the same pattern, so it is put in column order only once.
        order = np.flatnonzero(~in_cost)[np.argsort(self.columns[~in_cost], kind="stable")]
        starts = np.searchsorted(self.columns[order], np.arange(width + 1))
        pattern = self.terms[order].astype(np.int32), starts.astype(np.int32)
        step = max(_MOST_ENTRIES // (len(self.terms) + height + 1), 1)
        for first in range(0, len(parameters), step):
            batch_entries, batch_constants = self._numbers(parameters[first : first + step])
            for entries, constants in zip(batch_entries, batch_constants, strict=True):
                costs = np.bincount(self.columns[in_cost], entries[in_cost], width)
                matrix = sparse.csc_array((entries[order], *pattern), (height, width))
                shifts = np.where(np.isfinite(constants[:-1]), constants[:-1], np.nan)
                yield Lp(
                    costs,
                    self.bounds,
                    matrix,
                    self.row_bounds - shifts,
                    self.integer,
                    constants[-1],
                )

    def _numbers(self, parameters: Array) -> tuple[Array, Array]:
        """A row a point: the entries, and each term with all the variables at zero."""
        model = self.model
        count = len(parameters)
        values = self._known | model.parameter_values(parameters)
        entries = np.tile(self._nominal, (count, 1))
        if len(self.varying):
            slopes = Slopes.of(model.graph, self._curved)
            entries[:, self.varying] = slopes.at_points(values, self._names, count).T
        rows = model.by_row(lambda bodies: model.evaluate(bodies, values, count))
        constants = np.vstack([rows, model.evaluate([model.cost], values, count)]).T
        return entries * self._factors, constants / self.term_sizes
