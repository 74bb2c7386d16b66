"""The interface that every integration rule shares."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, Block, Result, instance, listing, power_of_two_within, warn
from uqdesign.uncertainty import Inputs, Uncertainty, as_inputs

# Product rules grow exponentially, so a larger one is refused before it exhausts the memory.
MOST_POINTS = 5_000_000
# So is one with more values, counted as points times dimensions. This many floats take 800 MB.
_MOST_VALUES = 100_000_000
# A cubature that misses a parameter's own variance by this share does not suit its distribution.
VARIANCE_TOLERANCE = 0.01
# Points that miss this share of a discrete parameter's variance have missed its rare values.
_MOST_MISSED_VARIANCE = 0.5
# Weights may miss a sum of one by this much, which allows for round-off in a large rule.
_WEIGHT_SUM_TOLERANCE = 1e-8
# A summary shows no more points than this, so that a large rule stays quick to display.
_MOST_SHOWN = 100
# The size of the Sobol rule that is suggested in place of a rule that is too large.
_SUGGESTED_SAMPLES = 4096
# ThinnedSC51 is suggested too where it is smaller than SC51, and still of a moderate size.
_DIMENSIONS_FOR_THINNING = range(6, 31)


@dataclass(frozen=True, repr=False, eq=False)
class Points(Result):
    """Parameter values, a row a point, and weights that sum to one.

    Attributes:
        values: A DataFrame with a row for each point and a column for each parameter.
        weights: The weight of each point.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> points = uq.Sobol(8).points(tank.inputs)
        >>> print(points.values.shape, points.weights.sum())
        (8, 2) 1.0
    """

    values: pd.DataFrame
    weights: Array
    _required: int = 0

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_required(self) -> Array:
        """For each point, whether it was added as one at which the plant must be operable."""
        return np.arange(len(self)) >= len(self) - self._required

    def with_weightless(self, rows: Array) -> "Points":
        """Return these points and more of weight zero, at which only the constraints matter."""
        labels = [f"worst {len(self) + k}" for k in range(len(rows))]
        values = pd.concat([self.values, pd.DataFrame(rows, labels, self.values.columns)])
        return Points(values, np.r_[self.weights, np.zeros(len(rows))], self._required + len(rows))

    def merged(self) -> "Points":
        """Return these points with each that recurs only once. Those that are required all stay."""
        count = len(self) - self._required
        values = self.values.to_numpy()[:count]
        _, firsts, positions = np.unique(values, axis=0, return_index=True, return_inverse=True)
        weights = np.r_[np.bincount(positions, self.weights[:count]), self.weights[count:]]
        rows = np.r_[firsts, np.arange(count, len(self))]
        return Points(self.values.iloc[rows], weights, self._required)

    def summary_blocks(self) -> list[Block]:
        weights = pd.Series(self.weights, index=self.values.index, name="weight")
        table = pd.concat([self.values, weights], axis=1)
        return [f"{len(self):,} points", table.head(_MOST_SHOWN)]


class Rule:
    """An integration rule: weighted points that stand for the uncertain parameters (Eq. 10).

    To add one, subclass this and write `nodes`. Correlation and other marginals come with it.

    Examples:
        >>> import uqdesign as uq
        >>> import numpy as np
        >>> class Axes(uq.Rule):
        ...     def nodes(self, dimension):
        ...         steps = np.sqrt(dimension) * np.eye(dimension)
        ...         return np.r_[steps, -steps], np.full(2 * dimension, 0.5 / dimension)
        >>> inputs = uq.Uncertainty({"flow": uq.Normal(10, 1)})
        >>> Axes().points(inputs).values["flow"].tolist()
        [11.0, 9.0]
    """

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        """This rule for independent standard normal variables.

        Args:
            dimension: The number of independent standard normal variables.

        Returns:
            The nodes, a row each, and their weights.
        """
        raise InputError(f"The rule {self!r} must define nodes(dimension) or points(inputs).")

    def points(self, inputs: Inputs) -> Points:
        """This rule's points for these uncertain parameters.

        Args:
            inputs: The uncertain parameters.

        Returns:
            The `Points`, with their weights.
        """
        inputs = as_inputs(inputs)
        check_size(self, inputs, MOST_POINTS)
        return self._points(inputs)

    def _points(self, inputs: Inputs) -> Points:
        scores, weights = (np.asarray(a, dtype=float) for a in self.nodes(inputs.dimension))
        if weights.ndim != 1 or scores.shape != (len(weights), inputs.dimension):
            raise InputError(
                f"{self!r}.nodes({inputs.dimension}) must return arrays of shape "
                f"(n, {inputs.dimension}) and (n,), not {scores.shape} and {weights.shape}."
            )
        return Points(inputs.frame(inputs.from_scores(scores)), weights)

    def _size(self, dimension: int) -> int:
        """The number of points, where that is known without making them."""
        return 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Cubature(Rule):
    """A rule that is exact up to a polynomial degree, and so suits continuous parameters only."""

    def points(self, inputs: Inputs) -> Points:
        inputs = as_inputs(inputs)
        if not isinstance(inputs, Uncertainty):
            raise InputError(
                f"{self!r} integrates distributions, not a table of scenarios. Use "
                "AllScenarios() for a table alone, or a sampling rule such as Sobol(256)."
            )
        discrete = [name for name, marginal in inputs.marginals.items() if marginal.discrete]
        if discrete:
            raise InputError(
                f"{self!r} cannot integrate the discrete distribution of {listing(discrete)}. "
                "Use a sampling rule, such as Sobol(1024)."
            )
        points = super().points(inputs)
        errors = variance_errors(points, inputs)
        if len(points) > 1 and not errors.abs().max() <= VARIANCE_TOLERANCE:
            worst = errors.abs().idxmax()
            warn(
                f"{self!r} misses the variance of {worst!r} by {errors[worst]:+.1%}: it has its "
                "degree only for normal parameters. Use Sobol(1024), or ProductGauss if the "
                "parameters are few and independent."
            )
        return points


def variance_errors(points: Points, inputs: Inputs) -> pd.Series:
    """The relative error of each parameter's variance under these points."""
    values = points.values.to_numpy()
    variances = points.weights @ (values - points.weights @ values) ** 2
    errors = (variances / inputs.std**2 - 1).fillna(-1.0)
    # An undefined variance counts as wholly missed, and a constant has none to miss.
    return errors.where(inputs.std != 0, 0.0)


def unseen(points: Points, inputs: Inputs) -> list[str]:
    """The discrete parameters whose rare values these points all but miss."""
    marginals = inputs.marginals if isinstance(inputs, Uncertainty) else {}
    discrete = [name for name, marginal in marginals.items() if marginal.discrete]
    errors = variance_errors(points, inputs)
    return [name for name in discrete if errors[name] < -_MOST_MISSED_VARIANCE]


def check_rule(rule: object) -> None:
    """Refuse what is not a rule. Any object with a `points` method counts as one."""
    if isinstance(rule, type) or not hasattr(rule, "points"):
        raise InputError(f"rule must be a rule, such as SC51() or Sobol(1024), not {rule!r}.")


def check_size(rule: Rule, inputs: Inputs, most: int) -> None:
    """Refuse a rule that is too large, before it allocates anything."""
    dimension = inputs.dimension
    most = min(most, _MOST_VALUES // dimension)
    size = rule._size(dimension) if isinstance(rule, Rule) else 0
    if size > most:
        advice = f"Sobol({min(_SUGGESTED_SAMPLES, power_of_two_within(most))})"
        if isinstance(rule, Cubature) and dimension in _DIMENSIONS_FOR_THINNING:
            advice = f"ThinnedSC51() or {advice}"
        needed = f"{size:,}" if size < 1e40 else "over 1e40"
        raise InputError(
            f"{rule!r} needs {needed} points for {len(inputs.names)} parameters, past the limit "
            f"of {most:,}. Use {advice}."
        )


def points_of(rule: Rule, inputs: Inputs, most: int = MOST_POINTS) -> Points:
    """The points of any rule, a user's own included, checked and in the inputs' order."""
    check_rule(rule)
    check_size(rule, inputs, most)
    points = rule.points(inputs)
    instance(getattr(points, "values", None), pd.DataFrame, f"{rule!r}'s values", "a DataFrame")
    values = inputs.rows_of(points.values)
    weights = np.asarray(points.weights, dtype=float)
    if weights.shape != (len(values),) or not abs(weights.sum() - 1) < _WEIGHT_SUM_TOLERANCE:
        raise InputError(
            f"{rule!r} must give one weight a point, summing to 1. It gave {weights.size} weights "
            f"for {len(values)} points, summing to {weights.sum():.6g}."
        )
    if len(weights) > most:
        raise InputError(f"{rule!r} has {len(weights):,} points, past the limit of {most:,}.")
    return Points(inputs.frame(values).set_axis(points.values.index), weights)
