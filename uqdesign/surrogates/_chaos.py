"""Sparse polynomial chaos."""

from functools import cached_property
from typing import Any

import numpy as np

from uqdesign.support import Array
from uqdesign.surrogates._basis import PolynomialBasis, check_expandable
from uqdesign.surrogates._selection import Expansion, select
from uqdesign.surrogates._shares import distributions_of
from uqdesign.surrogates._sobol import Groups, SobolIndices, groups_of, indices_of
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Inputs, Uncertainty

_PLAIN_DEGREE = 4
_AS_GOOD_AS_EXACT = np.log(1e-12)


class PolynomialChaos(Surrogate):
    """A sparse expansion in orthonormal polynomials. Its moments and indices need no sampling."""

    _folds = 10
    _most_runs = 20_000
    kind = "polynomial chaos"

    @property
    def mean(self) -> float:
        """The mean, from the constant term."""
        return self._mean + self._spread * float(self._model.coefficients[0])

    @property
    def std(self) -> float:
        """The standard deviation, from the other coefficients."""
        return self._spread * float(np.linalg.norm(self._model.coefficients[1:]))

    @property
    def degree(self) -> int:
        """The highest total degree among the terms."""
        return int(self._model.powers.sum(axis=1).max())

    def sobol_indices(self, *, groups: Any = None) -> SobolIndices:
        """The indices, from the coefficients. Intervals are the jackknife's over the folds."""
        method = (
            f"From a polynomial chaos on {len(self.runs):,} runs, whose error is {self.error:.2%} "
            "of the standard deviation."
        )
        sets = groups_of(self._distributions, groups)
        if not self._spread:
            return indices_of(self.name, self._distributions, sets, None, method, self.blind_spot)
        first, total = self._shares(self._model, sets)
        if self._refits:
            refits = np.array([self._shares(refit, sets) for _, refit in self._refits])
            halves = 2.26 * np.sqrt((len(refits) - 1) * refits.var(axis=0))
        else:  # The most that an error of this size could move a share.
            halves = 2 * self.error * np.sqrt(np.abs([first * (1 - first), total * (1 - total)]))
        # The expansion cannot share out the variance that it fails to explain.
        halves += min(self.error**2, 1)
        return indices_of(
            self.name,
            self._distributions,
            sets,
            [first, halves[0], total, halves[1]],
            method,
            self.blind_spot,
        )

    def _shares(self, expansion: Expansion, groups: Groups) -> Array:
        powers, squares = expansion.powers[1:], expansion.coefficients[1:] ** 2
        involved = np.array([powers[:, group].any(axis=1) for _, group in groups])
        alone = involved & (involved.sum(axis=0) == 1)
        return np.array([alone @ squares, involved @ squares]) / (squares.sum() or 1.0)

    @classmethod
    def check_runs(cls, inputs: Inputs, runs: int, distinct: int) -> None:
        check_expandable(distributions_of(inputs, "A polynomial chaos"))
        super().check_runs(inputs, runs, distinct)

    @property
    def _distributions(self) -> Uncertainty:
        return distributions_of(self.inputs, "A polynomial chaos")

    @cached_property
    def _bases(self) -> tuple[PolynomialBasis, PolynomialBasis]:
        return PolynomialBasis(self._distributions), PolynomialBasis(
            self._distributions, own_tails=True
        )

    def _train(self, features: Array, values: Array, whole: Any) -> Expansion:
        usual, own = self._bases
        if (own.recourse != usual.recourse).any():
            polynomial = select(own, features, values, _PLAIN_DEGREE)
            if polynomial.score < _AS_GOOD_AS_EXACT:
                return polynomial
        return select(usual, features, values)

    def _facts(self) -> dict[str, float]:
        shape = {"terms": len(self._model.powers), "degree": self.degree}
        return super()._facts() | shape | {"mean": self.mean, "std": self.std}
