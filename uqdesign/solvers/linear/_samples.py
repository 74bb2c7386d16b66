"""Solves a linear model at many samples, each from the same basis.

A basis from the middle of the samples is nearer to each than the last sample's is. It also makes
each answer depend on its own parameters alone, even where the optimum is tied.
"""

from collections.abc import Iterator

import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes, rounded_sizes
from uqdesign.solvers._solver import Answer, Status
from uqdesign.solvers.linear._highs import Highs, SimplexBasis, solved
from uqdesign.solvers.linear._matrices import Matrices
from uqdesign.support import Array, OutOfTimeError, overtime


class Resolver:
    """`central` is a row of parameters among those to come."""

    def __init__(self, model: PointModel, sizes: Sizes, central: Array) -> None:
        self._matrices = Matrices(model, rounded_sizes(sizes))
        self._basis: SimplexBasis | None = None
        lp = next(self._matrices.each(central[None]))
        if lp.is_finite and not model.has_integers:
            highs = Highs(lp)
            with overtime():
                found = _finished(highs.run(multipliers=False))
            if found.status is Status.OPTIMAL:
                self._basis = highs.basis

    def solve(self, parameters: Array, multipliers: bool = False) -> Iterator[Answer]:
        """For each sample: its variables, and its rows' multipliers, in the user's units."""
        matrices = self._matrices
        for lp in matrices.each(parameters):
            if not lp.is_finite:
                yield Answer(Status.FAILED, "a coefficient is not a finite number")
                continue
            with overtime():
                if lp.integer.any():
                    found = _finished(solved(lp))
                else:
                    found = _finished(Highs(lp, self._basis).run(None, multipliers))
            if found.status is Status.OPTIMAL:
                x = np.where(lp.integer, found.variables.round() + 0.0, found.variables)
                found = found._replace(variables=np.clip(x, *lp.bounds) * matrices.scale)
            if multipliers and len(found.row_multipliers):
                units = matrices.term_sizes[-1] / matrices.term_sizes[:-1]
                found = found._replace(row_multipliers=np.abs(found.row_multipliers) * units)
            yield found


def _finished(answer: Answer) -> Answer:
    """An operation that was cut short is neither the policy's nor a solver's failure."""
    if answer.status is Status.CUT_SHORT:
        raise OutOfTimeError
    return answer
