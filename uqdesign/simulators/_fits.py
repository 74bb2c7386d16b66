"""The surrogate of one quantity."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from uqdesign.support import Array
from uqdesign.surrogates import Kernel, Kriging

# The steps of a search for the likeliest kernel: from scratch, and from the last one.
_STEPS, _STEPS_FROM_THE_LAST = 40, 12
# A fit's first kernel: its lengths over the square root of the dimension, and its noises.
_FIRST_LENGTH, _FIRST_NOISE, _FIRST_GROWTH = 0.6, 1e-4, 1e-3
# In standard deviations of the runs: a warp is not undone from further out, lest it overflow.
_FURTHEST = 12.0
# So many of the latest forecasts say how far a fit is to be believed.
_FORECASTS = 16
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
# They widen its variance by at most this factor.
_MOST_WIDENING = 16.0
# A kernel for many outputs is fitted to this many of their principal components.
_COMPONENTS = 8


class Warp(NamedTuple):
    """A scale on which a quantity may be smoother: "none", "log", or "asinh" about a limit.

    With "side", a score says only on which side of the centre the quantity lies.
    """

    kind: str = "none"
    centre: float = 0.0
    width: float = 1.0

    def applied(self, values: Any) -> Array:
        if self.kind == "log":
            return np.log(np.maximum(values, np.finfo(float).tiny))
        if self.kind == "side":
            return values - self.centre
        return np.arcsinh((values - self.centre) / self.width) if self.kind == "asinh" else values

    def undone(self, warped: Array) -> Array:
        if self.kind == "log":
            return np.exp(warped)
        if self.kind == "side":
            return self.centre + warped
        return self.centre + self.width * np.sinh(warped) if self.kind == "asinh" else warped

    def slope(self, values: Array) -> Array:
        if self.kind == "asinh":
            return 1 / np.hypot(values - self.centre, self.width)
        return 1 / values if self.kind == "log" else np.ones(values.shape)


@dataclass(frozen=True, eq=False)
class Fit:
    """The process predicts a score: the warped quantity, standardised over the runs."""

    process: Kriging
    warp: Warp
    middle: float
    unit: float
    variance: float
    """The kernel's, widened by how the forecasts fared."""
    recent_miss: float = 0.0
    """The root mean square of the very latest forecasts' misses, in scores."""

    @classmethod
    def best(
        cls,
        features: Array,
        values: Array,
        edge: float | None,
        only_the_edge: bool,
        last: "Fit | None",
        afresh: bool,
    ) -> "Fit":
        """The likeliest of the last fit's kernel, moved on, and if `afresh` one for each warp.

        If `only_the_edge` matters, runs far from it need be fitted only roughly.
        """
        is_positive = values.min() > 0 and (edge is None or edge > 0)
        starts = []
        if last is not None and (is_positive or last.warp.kind != "log"):
            starts.append((last.warp, last.process.kernel, _STEPS_FROM_THE_LAST))
        if afresh or not starts:
            warps = [Warp(), Warp("log")] if is_positive else [Warp()]
            if edge is not None and (width := float(np.median(np.abs(values - edge)))):
                warps.append(Warp("asinh", edge, width))
            starts += [(warp, _first_kernel(features), _STEPS) for warp in warps]
        fits = []
        for warp, kernel, steps in starts:
            warped = warp.applied(values)
            middle = float(warped.mean())
            unit = float(warped.std()) if np.ptp(warped) else max(1e-6 * abs(middle), 1e-12)
            scores = (warped - middle) / unit * bool(np.ptp(warped))
            leeway = None
            if only_the_edge and edge is not None:
                nearest = np.clip(edge, values.min(), values.max())
                leeway = ((warped - warp.applied(nearest)) / unit) ** 2
            process = Kriging.most_likely(features, scores, kernel, steps, leeway, has_prior=True)
            fits.append(cls(process, warp, middle, unit, process.variance))
        return max(fits, key=lambda fit: fit._log_likelihood(values))

    @property
    def is_a_classifier(self) -> bool:
        return self.warp.kind == "side"

    def tested_by(self, misses: list[tuple[float, float]]) -> "Fit":
        """Each miss is of a forecast: in scores, and in the standard deviations that it claimed."""
        if not misses:
            # The runs were all there before, so each of the last is forecast from the others.
            means, errors = self.process.left_out()
            left_out = self.process.targets - means
            misses = list(zip(left_out, left_out / (errors + np.finfo(float).eps), strict=True))
        plain, standardised = np.square(misses[-_FORECASTS:]).T
        widening = float(np.clip(np.median(standardised) / _MEDIAN_SQUARE, 1, _MOST_WIDENING))
        variance = widening * self.process.variance
        return replace(
            self, variance=variance, recent_miss=math.sqrt(plain[len(plain) // 2 :].mean())
        )

    def miss_at(self, features: Array, value: float) -> tuple[float, float]:
        miss = float(self.score_of(value) - self.process.predict(features[None])[0])
        claimed = math.sqrt(self.process.variance * self.process.doubt(features[None])[0])
        return float(np.clip(miss, -_FURTHEST, _FURTHEST)), miss / (claimed or 1.0)

    def score_of(self, values: Any) -> Array:
        return (self.warp.applied(values) - self.middle) / self.unit

    def value_of(self, scores: Array) -> Array:
        if self.warp.kind != "none":
            scores = np.clip(scores, -_FURTHEST, _FURTHEST)
        return self.warp.undone(self.middle + self.unit * scores)

    def error(self, features: Array) -> Array:
        """The standard deviation of the score. A simulator has no noise, so that counts too."""
        return np.sqrt(self.variance * self.process.doubt(features)) + np.finfo(float).eps

    def as_json(self) -> dict[str, Any]:
        process = self.process
        arrays = {"features": process.features, "scores": process.targets, "noises": process.noises}
        saved = {name: array.tolist() for name, array in arrays.items()}
        saved |= {"lengths": process.kernel.lengths.tolist(), "noise": process.kernel.noise}
        return saved | {name: value for name, value in vars(self).items() if name != "process"}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Fit":
        kernel = Kernel(np.array(saved["lengths"]), saved["noise"])
        features, scores, noises = (np.array(saved[k]) for k in ("features", "scores", "noises"))
        numbers = (saved[name] for name in ("middle", "unit", "variance", "recent_miss"))
        return cls(Kriging(features, scores, kernel, noises), Warp(*saved["warp"]), *numbers)

    def _log_likelihood(self, values: Array) -> float:
        """Of the values themselves, so that warps can be compared."""
        return self.process.log_likelihood + np.log(self.warp.slope(values) / self.unit).sum()


def shared_fit(features: Array, values: Array, at: Array) -> Array:
    """Predict many outputs, a column each, with one kernel for all."""
    middle, unit = values.mean(axis=0), values.std(axis=0)
    scores = (values - middle) / np.where(np.ptp(values, axis=0) > 0, unit, np.inf)
    directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    components = (directions * sizes)[:, :_COMPONENTS]
    first = _first_kernel(features)
    process = Kriging.most_likely(features, components, first, _STEPS, has_prior=True)
    predicted = middle + unit * replace(process, targets=scores).predict(at)
    # No run was made for these, and beside a cliff a process overshoots.
    return np.clip(predicted, values.min(axis=0), values.max(axis=0))


def _first_kernel(features: Array) -> Kernel:
    dimension = features.shape[1]
    lengths = np.full(dimension, _FIRST_LENGTH * math.sqrt(dimension))
    return Kernel(lengths, _FIRST_NOISE, _FIRST_GROWTH)
