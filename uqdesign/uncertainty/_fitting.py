"""Distributions fitted to the columns of plant history."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from uqdesign.errors import InputError
from uqdesign.support import Array, assignments, warn
from uqdesign.uncertainty._adapters import as_marginal, moments_from_quantiles
from uqdesign.uncertainty._marginals import Constant, LogNormal, Marginal, Normal, Uniform

# Fewer rows cannot tell one family from another, and are better used as scenarios.
_FEWEST_ROWS = 5
# Fewer rows say little about tails, so they draw a warning and only two-parameter families.
_ENOUGH_ROWS = 30
# A family must beat an earlier, plainer one by this much in BIC.
_CLEAR_GAIN = 4.0
# √n times the Kolmogorov–Smirnov distance that a right family passes 99 times in 100 (Lilliefors).
_POOR_FIT = 1.04
# With many rows that test rejects every family, so a fit this close in probability is accepted.
_HARMLESS_DISTANCE = 0.02
# A value that makes up more of the data than this is a point mass, which cubatures cannot take.
_ATOM_SHARE = 0.02
# An empirical distribution's tails are extended by this many normal scores, past any sample.
_TAIL_EXTENSION = 10
# A value that makes up more of the data than this is a state of the plant, and not rounding.
_LARGEST_STEP = 0.25
# A value this many robust standard deviations from the median is beyond any plausible tail.
_OUTLIER_DISTANCE = 15
# If this share of the values lies that far out, they are an operating mode and not outliers.
_MOST_OUTLIERS = 0.05
# A fit whose standard deviation misses the data's by more than this share is fitted again.
_SPREAD_TOLERANCE = 0.1
# With fewer degrees of freedom, a Student t has its variance where no sample would show it.
_STUDENT_FREEDOM_BOUNDS = (3.0, 100.0)


# A frozen distribution of scipy.stats, which has no public class.
_Frozen = Any


class _Candidate(NamedTuple):
    """One family, fitted to the data."""

    family: str
    parameters: int
    """The number of parameters that BIC charges it for."""
    frozen: _Frozen
    marginal: Marginal | None = None
    """The same distribution as one of our own classes, if there is one."""


class Empirical(Marginal):
    """The data's own quantiles, interpolated linearly in normal scores.

    Each tail is extended with the slope of the outer tenth of the data.
    """

    def __init__(self, data: Array) -> None:
        values = np.sort(data)
        _, counts = np.unique(data, return_counts=True)
        scores = ndtri((np.arange(len(data)) + 0.5) / len(data))
        # A value that keeps recurring, such as zero in a shutdown, keeps its whole probability.
        self.discrete = bool(counts.max() > max(_ATOM_SHARE * len(data), 2))
        reach = min(max(len(values) // 10, 1), len(values) - 1)
        low_slope = (values[reach] - values[0]) / (scores[reach] - scores[0])
        high_slope = (values[-1] - values[-1 - reach]) / (scores[-1] - scores[-1 - reach])
        lowest = values[0] - _TAIL_EXTENSION * low_slope
        highest = values[-1] + _TAIL_EXTENSION * high_slope
        self._scores = np.r_[scores[0] - _TAIL_EXTENSION, scores, scores[-1] + _TAIL_EXTENSION]
        self._values = np.r_[lowest, values, highest]
        if values[0] >= 0:
            self._values[0] = max(self._values[0], 0.0)
        self.mean, self.std = moments_from_quantiles(self)

    def from_scores(self, scores: Array) -> Array:
        return np.interp(scores, self._scores, self._values)

    def to_scores(self, values: Array) -> Array:
        """Return the normal scores. A repeated value gets the middle of its probability."""
        above = np.interp(values, self._values, self._scores)
        below = -np.interp(-values, -self._values[::-1], -self._scores[::-1])
        return ndtri((ndtr(below) + ndtr(above)) / 2)

    @property
    def support(self) -> tuple[float, float]:
        low = 0.0 if self._values[0] == 0 else -math.inf
        return low, math.inf

    def __repr__(self) -> str:
        return "empirical"


def fit_marginals(
    table: pd.DataFrame, keep_spread: bool = True
) -> tuple[dict[str, Marginal], pd.DataFrame]:
    """Return a marginal for each column, and a table with a row that describes each fit.

    The family is chosen by BIC. If even the best one fits poorly, the column's own quantiles are
    used. `keep_spread=False` gives the first release's fits, on which saved solutions depend.
    """
    count = len(table)
    if count < _FEWEST_ROWS:
        raise InputError(f"{count} rows are too few to fit distributions. Use Scenarios(table).")
    if count < _ENOUGH_ROWS:
        warn(f"Distributions fitted to {count} rows say little about their tails.")
    marginals: dict[str, Marginal] = {}
    rows = {}
    for name in table:
        data = table[name].to_numpy()
        if not np.ptp(data):
            marginals[name] = Constant(float(data[0]))
            rows[name] = ("constant", data[0], 0.0, count, 0.0, 0.0)
            continue
        family, marginal = _best_family(name, data, keep_spread)
        distance = _distance(marginal, data)
        _warn_of_outliers(table[name], family)
        # A continuous distribution misses a step in the data's by at least half of its height.
        step = table[name].value_counts().iloc[0] / count
        if step > max(_LARGEST_STEP, 3 / count):
            distance = max(distance, step / 2)
        if distance > max(_POOR_FIT / math.sqrt(count), _HARMLESS_DISTANCE):
            warn(
                f"No standard distribution fits {name!r} (the best, {family}, is off by "
                f"{distance:.1%} in probability), so its own quantiles are used. Look for outliers "
                "or separate operating modes, and do not trust its tails beyond the data."
            )
            family = "empirical"
            marginal = Empirical(data)
        lagged = _autocorrelation(data)
        marginals[name] = marginal
        rows[name] = (family, marginal.mean, marginal.std, count, _distance(marginal, data), lagged)
    columns = ["family", "mean", "std", "rows", "ks_distance", "autocorrelation"]
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")
    return marginals, summary


def _autocorrelation(data: Array) -> float:
    """Return the correlation of each value with the next, or zero if it is not defined."""
    earlier, later = data[:-1], data[1:]
    if later.std() * earlier.std() == 0:
        return 0.0
    return np.corrcoef(earlier, later)[0, 1]


def _warn_of_outliers(column: pd.Series, family: str) -> None:
    """Warn of a few values far from the median, on a log scale for the positive families."""
    values = np.log(column) if family in ("lognormal", "gamma", "Weibull") else column
    deviations = (values - values.median()).abs()
    scale = stats.median_abs_deviation(values, scale="normal")
    outliers = column[deviations > _OUTLIER_DISTANCE * scale]
    if scale > 0 and 0 < len(outliers) < _MOST_OUTLIERS * len(column):
        warn(
            f"{column.name!r} has values far from the rest, which were fitted like any other: "
            f"{assignments({f'row {row}': value for row, value in outliers.items()}, 4)}. "
            "If they are fault codes, remove them."
        )


def _distance(marginal: Marginal, data: Array) -> float:
    """Return the Kolmogorov–Smirnov distance between the marginal and the data.

    It is measured from the middle of each step, so that ties in rounded data do not add to it.
    """
    middles = (stats.rankdata(data) - 0.5) / len(data)
    return float(np.abs(ndtr(marginal.to_scores(data)) - middles).max() + 0.5 / len(data))


def _best_family(name: str, data: Array, keep_spread: bool) -> tuple[str, Marginal]:
    """Return the name and the fit of the family with the least BIC, favouring the plainer ones."""
    best = None
    least_bic = math.inf
    with np.errstate(all="ignore"):
        for family, parameters, frozen, marginal in _candidates(data):
            if keep_spread and not abs(frozen.std() / data.std(ddof=1) - 1) <= _SPREAD_TOLERANCE:
                frozen, marginal = _with_the_datas_spread(family, data)
            if frozen is None:
                continue
            bic = parameters * math.log(len(data)) - 2 * frozen.logpdf(data).sum()
            if bic < least_bic - _CLEAR_GAIN and np.isfinite(frozen.std()):
                best = (family, marginal or frozen)
                least_bic = bic
    if best is None:
        raise InputError(f"The values of {name!r} are too large or too close together to fit.")
    family, distribution = best
    return family, as_marginal(name, distribution)


def plain_fits(data: Array) -> list[Marginal]:
    """Return a fit of each family of two parameters that suits the data."""
    with np.errstate(all="ignore"):
        plain = itertools.takewhile(lambda fit: fit.parameters == 2, _candidates(data))
        usable = [fit for fit in plain if 0 < fit.frozen.std() < math.inf]
    return [as_marginal(fit.family, fit.marginal or fit.frozen) for fit in usable]


def _candidates(data: Array) -> Iterator[_Candidate]:
    """Yield a fit of each family that suits the data, the plainest first."""
    mean = float(data.mean())
    std = float(data.std(ddof=1))
    yield _Candidate("normal", 2, stats.norm(mean, std), Normal(mean, std))
    if data.min() > 0:
        logs = np.log(data)
        lognormal = stats.lognorm(logs.std(ddof=1), scale=np.exp(logs.mean()))
        if 0 < lognormal.std() < math.inf:
            marginal = LogNormal(float(lognormal.mean()), float(lognormal.std()))
            yield _Candidate("lognormal", 2, lognormal, marginal)
        for family, kind in (("gamma", stats.gamma), ("Weibull", stats.weibull_min)):
            try:
                shape, _, scale = kind.fit(data / mean, floc=0)
            except (ValueError, RuntimeError):
                continue
            yield _Candidate(family, 2, kind(shape, scale=scale * mean))
    # Hard limits and shapes need more than a few rows to show.
    if len(data) >= _ENOUGH_ROWS:
        gap = float(np.ptp(data)) / (len(data) - 1)
        low = float(data.min()) - gap
        high = float(data.max()) + gap
        yield _Candidate("uniform", 3, stats.uniform(low, high - low), Uniform(low, high))
        for family, kind in (("skew normal", stats.skewnorm), ("Student t", stats.t)):
            shape, location, scale = kind.fit((data - mean) / std)
            yield _Candidate(family, 3, kind(shape, mean + std * location, std * scale))


def _with_the_datas_spread(family: str, data: Array) -> tuple[_Frozen | None, Marginal | None]:
    """Fit the family by matching the data's mean and standard deviation.

    This replaces a maximum likelihood fit that has put its variance in tails that the data lack.
    Return scipy's distribution and our own, with None for one that does not exist.
    """
    mean = float(data.mean())
    std = float(data.std(ddof=1))
    if family == "lognormal":
        growth = 1 + (std / mean) ** 2
        frozen = stats.lognorm(math.log(growth) ** 0.5, 0, mean / growth**0.5)
        return frozen, LogNormal(mean, std)
    if family == "gamma":
        return stats.gamma((mean / std) ** 2, scale=std**2 / mean), None
    if family != "Student t":
        return None, None

    def student(freedom: float) -> _Frozen:
        return stats.t(freedom, mean, std * math.sqrt(1 - 2 / freedom))

    def negative_log_likelihood(freedom: float) -> float:
        return -student(freedom).logpdf(data).sum()

    best = optimize.minimize_scalar(negative_log_likelihood, bounds=_STUDENT_FREEDOM_BOUNDS)
    return student(best.x), None
