"""Operation with no freedom: each variable follows from one equation, by arithmetic alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqdesign.criteria import ON_THE_LIMIT, judging_size, resolution_of
from uqdesign.model import HOLDS, PointModel, bounds_of, names_of, substitution_order, violation
from uqdesign.model.expressions import Term, solved_for
from uqdesign.model.scaling import Sizes
from uqdesign.operation._record import Operation, Tier
from uqdesign.solvers import Status
from uqdesign.support import Array

# The parameter values at which each term's spread is measured.
_PROBES = 16


@dataclass(frozen=True)
class Explicit:
    model: PointModel
    """With the rows that are left to check."""
    terms: list[Term]
    """Each of the model's own variables and then each of its rows, in the parameters alone."""

    @classmethod
    def of(cls, model: PointModel) -> "Explicit | None":
        """None where some variable has no formula."""
        bare = model.without_additions()
        graph = bare.graph
        recourse = bare.operating
        equations = np.flatnonzero([row.is_equality for row in bare.rows])
        if len(equations) < len(recourse) or bare.has_integers:
            return None
        uses = bare.incidence(recourse)[equations]
        known = np.zeros(len(recourse), bool)
        formulas: dict[str, Term] = {}

        def settles(equation: int, unknown: int) -> bool:
            row = bare.rows[equations[equation]]
            name = recourse[unknown].name
            formula = solved_for(graph, name, row.body, row.upper)
            if formula is not None:
                formulas[name] = graph.substituted([formula], formulas)[0]
            return formula is not None

        # The structure alone rules most models out, at no cost.
        if any(
            len(substitution_order(uses, known, test)) < len(recourse) for test in (None, settles)
        ):
            return None
        square = len(equations) == len(recourse)
        checked = bare.copy(rows=[row for row in bare.rows if not (square and row.is_equality)])
        bodies = graph.substituted(checked.bodies, formulas)
        return cls(checked, [formulas[variable.name] for variable in recourse] + bodies)

    def operate(self, parameters: Array, sizes: Sizes, result: Operation) -> Array:
        """Fill in the result, and return the samples that are left for a solver."""
        model = self.model
        recourse = model.operating
        found = model.evaluate(self.terms, model.parameter_values(parameters), len(parameters))
        result.values[:], bodies = np.vsplit(found, [len(recourse)])
        margins, row_margins = np.vsplit(self._allowances(sizes), [len(recourse)])
        broken = violation(model.rows, bodies) > row_margins
        result.blame(names_of(model.rows), broken)
        blocked = broken.any(axis=0)
        for side, sign, bounds in zip(
            ("lower", "upper"), (-1, 1), bounds_of(recourse), strict=True
        ):
            has = np.flatnonzero(np.isfinite(bounds))
            broken = sign * (found[has] - bounds[has, None]) > margins[has]
            result.blame([f"{side} bound of {recourse[j].name}" for j in has], broken)
            blocked |= broken.any(axis=0)
        undefined = ~np.isfinite(found).all(axis=0)
        result.settle(slice(None), Status.OPTIMAL, Tier.EXPLICIT)
        result.status[undefined] = Status.FAILED
        result.status[blocked] = Status.INFEASIBLE
        # A coefficient of zero leaves its variable free, which takes a solver.
        return np.flatnonzero(undefined & ~blocked & bool(recourse))

    def _allowances(self, sizes: Sizes) -> Array:
        """For round-off in each term, as a column. It is always small against the term's spread."""
        model = self.model
        plain = np.r_[sizes.of_variables(model.operating), sizes.of_rows(model.rows)]
        resolution = resolution_of(model)
        pairs = zip(plain.tolist(), self._spreads.tolist(), strict=True)
        judged = np.array([judging_size(size, spread, resolution) for size, spread in pairs])
        return np.minimum(HOLDS * plain, ON_THE_LIMIT * judged)[:, None]

    @cached_property
    def _spreads(self) -> Array:
        """Roughly, each term's standard deviation. Zero where it cannot be found."""
        parameters = self.model.parameters
        scores = np.random.default_rng(0).standard_normal((_PROBES, len(parameters)))
        probes = [p.start for p in parameters] + scores * [p.spread for p in parameters]
        found = self.model.evaluate(self.terms, self.model.parameter_values(probes), _PROBES)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.nan_to_num(found.std(axis=1), posinf=0.0)
