"""Sparse polynomial chaos."""

from functools import cached_property

import numpy as np

from uqdesign.support import Array
from uqdesign.surrogates._basis import PolynomialBasis, check_expandable
from uqdesign.surrogates._selection import Expansion, select
from uqdesign.surrogates._shares import distributions_of
from uqdesign.surrogates._sobol import GivenGroups, Groups, SobolIndices, groups_of, indices_of
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Inputs, Uncertainty

# A response is first tried as an exact polynomial of the parameters, up to this degree.
_MOST_EXACT_DEGREE = 4
# It is one if its score, about the log of its leave-one-out squared error, is below this.
_EXACT_SCORE = np.log(1e-12)
# Student's t for a 95 % interval with nine degrees of freedom, since there are ten folds.
_JACKKNIFE_T = 2.26


class PolynomialChaos(Surrogate):
    """A surrogate: a sparse expansion in orthonormal polynomials, made by `fit` or `from_runs`.

    Its moments and its Sobol indices need no sampling.

    Attributes:
        error: Its error on runs that it was not fitted to, as a share of the output's standard
            deviation.
        runs: The runs that it was fitted to.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> chaos = uq.PolynomialChaos.fit(ratio)
        >>> print(round(chaos.mean, 1), chaos.error < 0.01)
        5.2 True
    """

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

    def sobol_indices(self, *, groups: GivenGroups | None = None) -> SobolIndices:
        """The indices, from the coefficients. Intervals are the jackknife's over the folds.

        Args:
            groups: Parameters to judge together, as for `sobol_indices`.

        Returns:
            `SobolIndices`.
        """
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
            halves = _JACKKNIFE_T * np.sqrt((len(refits) - 1) * refits.var(axis=0))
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
        """Return two rows: each group's first-order index, and its total index.

        The basis is orthonormal, so each term's variance is its squared coefficient.
        """
        powers = expansion.powers[1:]
        squares = expansion.coefficients[1:] ** 2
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
        usual = PolynomialBasis(self._distributions)
        with_own_tails = PolynomialBasis(self._distributions, own_tails=True)
        return usual, with_own_tails

    def _train(self, features: Array, values: Array, whole: Expansion | None) -> Expansion:
        """Return an exact fit in the parameters' own polynomials, or else the usual expansion."""
        usual, with_own_tails = self._bases
        if (with_own_tails.has_own_polynomials != usual.has_own_polynomials).any():
            polynomial = select(with_own_tails, features, values, _MOST_EXACT_DEGREE)
            if polynomial.score < _EXACT_SCORE:
                return polynomial
        return select(usual, features, values)

    def _facts(self) -> dict[str, float]:
        shape = {"terms": len(self._model.powers), "degree": self.degree}
        return super()._facts() | shape | {"mean": self.mean, "std": self.std}
