"""How a quantity at each sample's optimum changes with some settings, such as the design.

A quantity q(x, s) moves with a setting s directly, and because the optimal operation x moves too.
The second part would take a linear solve for each setting. But adding ε·q to the cost makes q the
optimal cost's slope in ε, and by the envelope theorem its slope in s is that of the Lagrangian L.
The order of the two derivatives does not matter, so

    dq/ds = ∂q/∂s + d/dε (∂L/∂s)

One linear solve gives the change of x and of the multipliers with ε, and serves every setting.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.model import PointModel, Values, as_matrix, as_values, names_of
from uqdesign.model.expressions import Slopes, Term, is_number
from uqdesign.model.presolve import Presolve
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.solvers.compiled.batches import BatchSolver, Iterates, columns
from uqdesign.support import Array

# In the variables' sizes: the step over which the Lagrangian's slopes are differenced.
_STEP = 1e-6
# A setting of zero is taken as this, since a power such as size**0.6 has no slope at zero itself.
_NEARLY_ZERO = 1e-12


class Quantity(NamedTuple):
    """A sum of terms, with factors that may differ between the samples."""

    terms: Sequence[Term]
    factors: Array
    """A row a term, and a column a sample."""

    @classmethod
    def of(cls, term: Term, wanted: Array) -> "Quantity":
        """The term at the `wanted` samples, and zero at the others."""
        return cls([term], np.array([wanted], float))

    def plus(self, other: "Quantity") -> "Quantity":
        return Quantity([*self.terms, *other.terms], np.vstack([self.factors, other.factors]))

    def at(self, wanted: Array) -> "Quantity":
        return Quantity(self.terms, self.factors * wanted)


class Sensitivity:
    """`values` has the model's optimum at each sample.

    `formulas` replace some symbols in each quantity. If that leaves none of the model's operating
    variables, no linear solve is needed.
    """

    def __init__(
        self, model: PointModel, values: Values, settings: Sequence[str], formulas: dict[str, Term]
    ) -> None:
        presolve = Presolve(model)
        model = self._model = presolve.model
        self._values = values
        self._definitions = presolve.definitions
        self._settings = list(settings)
        self._formulas = formulas
        self._given = model.settings | {s: model.settings[s] or _NEARLY_ZERO for s in settings}
        self._count = len(values[model.parameters[0].name])
        self._is_known = np.zeros(self._count, bool)
        self._is_optimal = np.zeros(self._count, bool)

    def of(self, quantity: Quantity) -> Array:
        """Its slopes: a row a setting, and a column a sample."""
        slopes = np.zeros((len(self._settings), self._count))
        samples = np.flatnonzero(quantity.factors.any(axis=0))
        if not len(samples):
            return slopes
        # A least margin has a term for each constraint, and few of those are ever the least.
        used = np.flatnonzero(quantity.factors.any(axis=1))
        terms: Sequence[Term] = [quantity.terms[k] for k in used.tolist()]
        for replacements in filter(None, (self._formulas, self._definitions)):
            terms = self._substituted(terms, replacements)
        jacobian = _Jacobian(self._model, terms, self._settings + names_of(self._model.operating))
        partials = jacobian.summed(
            jacobian.entries(self._at(samples), len(samples)),
            quantity.factors[np.ix_(used, samples)],
        )
        slopes[:, samples], forces = np.vsplit(partials, [len(self._settings)])
        moved = forces.any(axis=0)
        if moved.any():
            slopes[:, samples[moved]] += self._through_operation(samples[moved], forces[:, moved])
        return slopes

    def _substituted(self, terms: Sequence[Term], replacements: dict[str, Term]) -> list[Term]:
        graph = self._model.graph
        roots = (tuple(map(graph.index_of, each)) for each in (terms, replacements.values()))
        key = Sensitivity, tuple(replacements), *roots
        return graph.keep(key, lambda: graph.substituted(terms, replacements))

    def _through_operation(self, samples: Array, forces: Array) -> Array:
        """d/dε (∂L/∂s), where `forces` is ∂q/∂x. Zero at a sample that has no multipliers."""
        model, batch = self._model, self._batch
        scale = self._sizes.of_variables(model.operating)[:, None]
        optima = self._optima_at(samples)
        change = batch.response(columns(self._parameters, samples), optima, forces * scale)
        is_sound = self._is_optimal[samples] & change.are_finite
        change.x[:, ~is_sound] = change.multipliers[:, ~is_sound] = 0.0

        # The Lagrangian's terms are the rows and the cost, each over its size.
        term_sizes = np.r_[self._sizes.of_rows(model.rows), self._sizes.cost][:, None]
        height, ones = len(model.rows), np.ones(len(samples))
        factors = np.vstack([batch.signed_multipliers(optima)[:height], ones]) / term_sizes
        gained = np.vstack([batch.signed_multipliers(change)[:height], 0 * ones]) / term_sizes

        jacobian = self._of_lagrangian
        values = self._at(samples)
        here = jacobian.entries(values, len(samples))
        if is_number(model.cost):
            # With nothing to minimise, the multipliers are zero.
            return jacobian.summed(here, gained)
        length = _STEP / np.maximum(np.abs(change.x).max(axis=0), 1.0)
        x = as_matrix(model.operating, values, len(samples)) + (length * change.x * scale).T
        there = jacobian.entries(values | as_values(model.operating, x), len(samples))
        return jacobian.summed(here, gained) + jacobian.summed((there - here) / length, factors)

    def _optima_at(self, samples: Array) -> Iterates:
        """With their multipliers, which are found when they are first needed."""
        new = samples[~self._is_known[samples]]
        if len(new):
            given = columns(self._parameters, new)
            start = self._batch.guessed(given, columns(self._optima.x, new))
            found, accepted, _ = self._batch.newton(given, start)
            hard = np.flatnonzero(~accepted)
            if len(hard) and not self._model.is_large:
                again = self._batch.interior(columns(given, hard), columns(start.x, hard))
                # Even where Newton steps cannot polish it, the end of the path is good enough.
                arrived = again.iterates.are_finite
                found[hard[arrived]] = again.iterates[arrived]
                accepted[hard[arrived]] = True
            self._optima[new] = found
            self._is_known[new] = True
            self._is_optimal[new] = accepted
        return self._optima[samples]

    def _at(self, samples: Array) -> Values:
        known = names_of(self._model.parameters + self._model.operating)
        return self._given | {
            name: np.broadcast_to(self._values[name], self._count)[samples] for name in known
        }

    @cached_property
    def _sizes(self) -> Sizes:
        return measured_sizes(self._model, self._values)

    @cached_property
    def _batch(self) -> BatchSolver:
        return BatchSolver(self._model, self._sizes)

    @cached_property
    def _parameters(self) -> Array:
        return as_matrix(self._model.parameters, self._values, self._count).T

    @cached_property
    def _optima(self) -> Iterates:
        operating = self._model.operating
        x = as_matrix(operating, self._values, self._count) / self._sizes.of_variables(operating)
        return Iterates(x.T.copy(), np.zeros((len(self._batch.constraints.sources), self._count)))

    @cached_property
    def _of_lagrangian(self) -> "_Jacobian":
        return _Jacobian(self._model, [*self._model.bodies, self._model.cost], self._settings)


class _Jacobian:
    """Of some terms in some symbols, at many samples."""

    def __init__(self, model: PointModel, terms: Sequence[Term], symbols: Sequence[str]) -> None:
        self._slopes = Slopes.of(model.graph, terms)
        self._symbols = set(symbols)
        pattern = self._slopes.pattern(symbols)
        self._terms = np.repeat(np.arange(len(terms)), np.diff(pattern.indptr))
        places = pattern.indices, np.arange(pattern.nnz)
        shape = len(symbols), pattern.nnz
        self._by_symbol = sparse.csr_array((np.ones(pattern.nnz), places), shape)

    def entries(self, values: Values, count: int) -> Array:
        """A row for each pair of a term and a symbol that it uses. What is undefined is zero."""
        entries = self._slopes.at_points(values, self._symbols, count)
        return np.where(np.isfinite(entries), entries, 0.0)

    def summed(self, entries: Array, factors: Array) -> Array:
        """The slopes of Σ factor·term: a row a symbol, and a column a sample."""
        return self._by_symbol @ (entries * factors[self._terms])
