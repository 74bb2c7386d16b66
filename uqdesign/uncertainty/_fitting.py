"""Distributions fitted to the columns of plant history."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from uqdesign.errors import InputError
from uqdesign.support import Array, assignments, warn
from uqdesign.uncertainty._adapters import as_marginal, moments_from_quantiles
from uqdesign.uncertainty._marginals import Constant, LogNormal, Marginal, Normal, Uniform

_FEWEST_ROWS = 5
_ENOUGH_ROWS = 30
# A family must beat an earlier, plainer one by this much in BIC.
_CLEAR_GAIN = 4.0
# √n times the Kolmogorov–Smirnov distance that a right family passes 99 times in 100 (Lilliefors).
_POOR_FIT = 1.04
_HARMLESS_DISTANCE = 0.02
_ATOM = 0.02
# A value that makes up more of the data than this is a state of the plant, and not rounding.
_LARGEST_STEP = 0.25
_OUTLYING = 15
# A fit's standard deviation is within this share of the data's.
_SPREAD = 0.1
# With fewer degrees of freedom, a Student t has its variance where no sample would show it.
_FREEDOM = (3.0, 100.0)


class Empirical(Marginal):
    """The data's own quantiles, joined by straight lines in normal scores and extended so."""

    def __init__(self, data: Array) -> None:
        values, counts = np.sort(data), np.unique(data, return_counts=True)[1]
        scores = ndtri((np.arange(len(data)) + 0.5) / len(data))
        # A value that keeps recurring, such as zero in a shutdown, keeps its whole probability.
        self.discrete = bool(counts.max() > max(_ATOM * len(data), 2))
        reach = min(max(len(values) // 10, 1), len(values) - 1)
        low = (values[reach] - values[0]) / (scores[reach] - scores[0])
        high = (values[-1] - values[-1 - reach]) / (scores[-1] - scores[-1 - reach])
        self._scores = np.r_[scores[0] - 10, scores, scores[-1] + 10]
        self._values = np.r_[values[0] - 10 * low, values, values[-1] + 10 * high]
        if values[0] >= 0:
            self._values[0] = max(self._values[0], 0.0)
        self.mean, self.std = moments_from_quantiles(self)

    def from_scores(self, scores: Array) -> Array:
        return np.interp(scores, self._scores, self._values)

    def to_scores(self, values: Array) -> Array:
        above = np.interp(values, self._values, self._scores)
        below = -np.interp(-values, -self._values[::-1], -self._scores[::-1])
        return ndtri((ndtr(below) + ndtr(above)) / 2)

    @property
    def support(self) -> tuple[float, float]:
        return (0.0 if self._values[0] == 0 else -math.inf), math.inf

    def __repr__(self) -> str:
        return "empirical"


def fit_marginals(
    table: pd.DataFrame, keep_spread: bool = True
) -> tuple[dict[str, Marginal], pd.DataFrame]:
    """And a row on each fit. Saved solutions depend on the fits without `keep_spread`."""
    count = len(table)
    if count < _FEWEST_ROWS:
        raise InputError(f"{count} rows are too few to fit distributions. Use Scenarios(table).")
    if count < _ENOUGH_ROWS:
        warn(f"Distributions fitted to {count} rows say little about their tails.")
    marginals, rows = dict[str, Marginal](), {}
    for name in table:
        data = table[name].to_numpy()
        if not np.ptp(data):
            marginals[name], rows[name] = (
                Constant(float(data[0])),
                ("constant", data[0], 0.0, count, 0.0, 0.0),
            )
            continue
        family, marginals[name] = _best_family(name, data, keep_spread)
        distance = _distance(marginals[name], data)
        _warn_of_outliers(table[name], family)
        step = table[name].value_counts().iloc[0] / count
        distance = max(distance, step / 2 if step > max(_LARGEST_STEP, 3 / count) else 0.0)
        if distance > max(_POOR_FIT / math.sqrt(count), _HARMLESS_DISTANCE):
            warn(
                f"No standard distribution fits {name!r} (the best, {family}, is off by "
                f"{distance:.1%} in probability), so its own quantiles are used. Look for outliers "
                "or separate operating modes, and do not trust its tails beyond the data."
            )
            family, marginals[name] = "empirical", Empirical(data)
        lagged = np.corrcoef(data[:-1], data[1:])[0, 1] if data[1:].std() * data[:-1].std() else 0.0
        marginal = marginals[name]
        rows[name] = family, marginal.mean, marginal.std, count, _distance(marginal, data), lagged
    columns = ["family", "mean", "std", "rows", "ks_distance", "autocorrelation"]
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")
    return marginals, summary


def _warn_of_outliers(column: pd.Series, family: str) -> None:
    values = np.log(column) if family in ("lognormal", "gamma", "Weibull") else column
    deviations = (values - values.median()).abs()
    scale = stats.median_abs_deviation(values, scale="normal")
    outliers = column[deviations > _OUTLYING * scale]
    if scale > 0 and 0 < len(outliers) < 0.05 * len(column):
        warn(
            f"{column.name!r} has values far from the rest, which were fitted like any other: "
            f"{assignments({f'row {row}': value for row, value in outliers.items()}, 4)}. "
            "If they are fault codes, remove them."
        )


def _distance(marginal: Marginal, data: Array) -> float:
    """Kolmogorov–Smirnov's, from the middle of each step so that rounded data are not faulted."""
    middles = (stats.rankdata(data) - 0.5) / len(data)
    return float(np.abs(ndtr(marginal.to_scores(data)) - middles).max() + 0.5 / len(data))


def _best_family(name: str, data: Array, keep_spread: bool) -> tuple[str, Marginal]:
    best, least = None, math.inf
    with np.errstate(all="ignore"):
        for family, parameters, frozen, named in _candidates(data):
            if keep_spread and not abs(frozen.std() / data.std(ddof=1) - 1) <= _SPREAD:
                frozen, named = _with_the_datas_spread(family, data)
            if frozen is None:
                continue
            bic = parameters * math.log(len(data)) - 2 * frozen.logpdf(data).sum()
            if bic < least - _CLEAR_GAIN and np.isfinite(frozen.std()):
                best, least = (family, named or frozen), bic
    if best is None:
        raise InputError(f"The values of {name!r} are too large or too close together to fit.")
    return best[0], as_marginal(name, best[1])


def _candidates(data: Array) -> Iterator[tuple[str, int, Any, Marginal | None]]:
    """Each family's name, its number of parameters, its fit, and our own class if it has one."""
    mean, std = float(data.mean()), float(data.std(ddof=1))
    yield "normal", 2, stats.norm(mean, std), Normal(mean, std)
    if data.min() > 0:
        logs = np.log(data)
        lognormal = stats.lognorm(logs.std(ddof=1), scale=np.exp(logs.mean()))
        if 0 < lognormal.std() < math.inf:
            yield (
                "lognormal",
                2,
                lognormal,
                LogNormal(float(lognormal.mean()), float(lognormal.std())),
            )
        for family, kind in (("gamma", stats.gamma), ("Weibull", stats.weibull_min)):
            try:
                shape, _, scale = kind.fit(data / mean, floc=0)
            except (ValueError, RuntimeError):
                continue
            yield family, 2, kind(shape, scale=scale * mean), None
    # Hard limits and shapes need more than a few rows to show.
    if len(data) >= _ENOUGH_ROWS:
        gap = float(np.ptp(data)) / (len(data) - 1)
        low, high = float(data.min()) - gap, float(data.max()) + gap
        yield "uniform", 3, stats.uniform(low, high - low), Uniform(low, high)
        for family, kind in (("skew normal", stats.skewnorm), ("Student t", stats.t)):
            shape, location, scale = kind.fit((data - mean) / std)
            yield family, 3, kind(shape, mean + std * location, std * scale), None


def _with_the_datas_spread(family: str, data: Array) -> tuple[Any, Marginal | None]:
    """In place of a likeliest fit that has put its variance in tails that the data lack."""
    mean, std = float(data.mean()), float(data.std(ddof=1))
    if family == "lognormal":
        growth = 1 + (std / mean) ** 2
        return stats.lognorm(math.log(growth) ** 0.5, 0, mean / growth**0.5), LogNormal(mean, std)
    if family == "gamma":
        return stats.gamma((mean / std) ** 2, scale=std**2 / mean), None
    if family != "Student t":
        return None, None

    def student(freedom: float) -> Any:
        return stats.t(freedom, mean, std * math.sqrt(1 - 2 / freedom))

    best = optimize.minimize_scalar(lambda k: -student(k).logpdf(data).sum(), bounds=_FREEDOM)
    return student(best.x), None
