"""A model with its aliased, fixed and defined variables substituted out, and the way back."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from uqdesign.model._point import PointModel, Values, bounds_of, names_of
from uqdesign.model.expressions import Expression, Term
from uqdesign.model.presolve._definitions import Definitions, find_definitions
from uqdesign.model.scaling import Sizes
from uqdesign.support import Array, without_collecting

# Taking out a smaller share of the variables saves less than rewriting the model costs.
_LEAST_SHARE = 0.03


class Presolve:
    """`model` has the same optimum as the original, in fewer variables and rows.

    Only solvers see it. What stays keeps its name, and `restored` brings back the rest, so results,
    diagnoses and saved files are all in terms of the original.
    """

    def __init__(self, original: PointModel) -> None:
        self._recourse = original.recourse
        self.model = original
        self.definitions: dict[str, Term] = {}
        """Of the variables that have gone, by name."""
        self._found: Definitions | None = None
        if original.has_integers or not self._recourse:
            return
        self._key = _key_of(original)
        found = original.graph.keep(self._key, lambda: find_definitions(original))
        # A solver needs something to solve for.
        if found.stays.any() and found.stays.mean() < 1 - _LEAST_SHARE:
            self._found = found
            with without_collecting():
                self.model = self._reduced(original, found)

    def restored(self, values: Values) -> Values:
        """Return these values of the reduced model, with those of the variables that have gone."""
        if self._found is None:
            return values
        stayed = self.model.recourse
        matrix = self.restored_rows(np.array([values[variable.name] for variable in stayed]))
        return values | dict(zip(names_of(self._recourse), matrix, strict=True))

    def restored_rows(self, stayed: Array) -> Array:
        """The same for the recourse variables, with a row for each and a column for each point."""
        if self._found is None:
            return stayed
        full = self._found.factors @ stayed
        full += self._found.offsets[:, None]
        # Round-off may leave an alias just past a bound that its root is on.
        return np.clip(full, *bounds_of(self._recourse)[:, :, None], out=full)

    def sizes(self, original: Sizes) -> Sizes:
        """Return sizes at which a tolerance on a variable is no looser than on any alias of it."""
        if self._found is None:
            return original
        factors = self._found.factors
        sizes = original.of_variables(self._recourse)
        aliases = np.flatnonzero(np.diff(factors.indptr) == 1)
        entries = factors.indptr[aliases]
        least = sizes[self._found.stays]
        np.minimum.at(least, factors.indices[entries], sizes[aliases] / abs(factors.data[entries]))
        by_name = dict(zip(names_of(self.model.recourse), least.tolist(), strict=True))
        return replace(original, variables={**original.variables, **by_name})

    def _reduced(self, original: PointModel, found: Definitions) -> PointModel:
        graph = original.graph
        terms = self.definitions = graph.keep((self._key, "terms"), lambda: _terms(original, found))

        def substituted(given: Sequence[Term]) -> list[Term]:
            key = self._key, tuple(map(graph.index_of, given))
            return graph.keep(key, lambda: graph.substituted(given, terms))

        bounds = dict(zip(names_of(self._recourse), found.bounds.T.tolist(), strict=True))
        operating = []
        for variable in original.operating:
            if variable.formula is not None:
                operating.append(replace(variable, formula=substituted([variable.formula])[0]))
            elif variable.name not in terms:
                lower, upper = bounds[variable.name]
                if (lower, upper) != (variable.lower, variable.upper):
                    variable = replace(variable, lower=lower, upper=upper)
                operating.append(variable)
        # The user's rows are many and recur in each derived model, so they are done apart.
        left = [row for row in original.rows if row.name not in found.equations]
        rows = []
        for internal in (False, True):
            group = [row for row in left if row.internal == internal]
            for row, body in zip(group, substituted([row.body for row in group]), strict=True):
                if isinstance(body, Expression) or not row.lower <= body <= row.upper:
                    rows.append(replace(row, body=body))
        (cost,) = substituted([original.cost])
        return original.copy(operating=operating, rows=rows, cost=cost, outputs={})


def _terms(model: PointModel, found: Definitions) -> dict[str, Term]:
    """Return the definition of each variable that goes, by its name."""
    names = names_of(model.recourse)
    staying = [model.graph.symbol(name) for name in itertools.compress(names, found.stays)]
    starts = found.factors.indptr.tolist()
    entries = list(zip(found.factors.data.tolist(), found.factors.indices.tolist(), strict=True))
    terms = {}
    for j in np.flatnonzero(~found.stays).tolist():
        products = [factor * staying[k] for factor, k in entries[starts[j] : starts[j + 1]]]
        terms[names[j]] = model.graph.total(products) + float(found.offsets[j])
    return terms


def _key_of(model: PointModel) -> tuple[Hashable, ...]:
    """Return a cache key for the equations, and the variables with their bounds."""
    equations = [row for row in model.rows if row.is_equality and not row.internal]
    return (
        Presolve,
        tuple((row.name, model.graph.index_of(row.body), row.upper) for row in equations),
        tuple((v.name, v.lower, v.upper) for v in model.recourse),
    )
