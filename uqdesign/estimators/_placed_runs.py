"""Estimates from real runs that a surrogate has placed, and whose noise it takes out."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from uqdesign.criteria import COST, Failure, Measure
from uqdesign.estimators._estimator import Estimator
from uqdesign.estimators._strata import Strata, placed
from uqdesign.operation import Operation, Policy
from uqdesign.rules import WideSobol
from uqdesign.statistics import TAIL, UNKNOWN, Estimate, mean_interval, skewed_mean_interval
from uqdesign.support import Array, Stream, generator, listing, stage
from uqdesign.uncertainty import Inputs

# The surrogate forecasts at least this many samples for each run.
_SAMPLES_A_RUN = 16
# The draws that give the interval of a probability.
_DRAWS = 40_000
# No failure in n runs bounds its probability by this over n.
_UNSEEN = 3.7
# Of the runs: about this share goes to where the surrogate sees no danger.
_SHARE_OF_THE_REST = 0.4


class PlacedRuns(Estimator):
    """Its intervals presume nothing of the surrogate."""

    kind = "placed runs"

    def __init__(
        self,
        policy: Policy,
        operation: Operation,
        columns: list[str],
        method: str,
        strata: Strata,
        forecasts: Mapping[str, Array],
        sample_weights: Array,
    ) -> None:
        """`forecasts` are at all the samples, and NaN where no operation is expected."""
        super().__init__(policy, operation, columns, method)
        self.strata = strata
        self._run_weights = strata.weights
        operated = self._run_weights[self._operated]
        self.weights = operated / (operated.sum() or 1.0)
        self._forecasts = forecasts
        self._sample_weights = sample_weights

    def objective(self) -> Estimate:
        # Any threshold overstates the worst costs, so the mildest of the guesses is the best.
        thresholds = {self._aversion.threshold(guess) for guess in self._guesses(COST)} or {0.0}
        terms = [partial(self._aversion.terms_at, threshold=each) for each in sorted(thresholds)]
        cost = min((self._mean_of(COST, each) for each in terms), key=lambda found: found.value)
        low, high = sorted((self._sense * cost.low, self._sense * cost.high))
        return Estimate(self._sense * cost.value, low, high)

    def statistic(self, measure: Measure, output: str) -> Estimate:
        if len(self.values(output)) < 2:
            return UNKNOWN
        guesses = self._guesses(output)
        found = measure.estimate_from_means(partial(self._mean_of, output), guesses)
        return found or Estimate(measure.of(guesses[0]), -math.inf, math.inf)

    def moments(self, outputs: tuple[str, ...]) -> pd.DataFrame:
        table = super().moments(outputs)
        for name in self._forecasts.keys() & set(outputs) if len(self.values(COST)) > 1 else ():
            table.loc[name, ["mean", "std"]] = self._mean_and_std(name)
        return table

    def proportion(self, hits: Array, within: Array | None = None) -> Estimate:
        """It presumes that there are no hits outside the strata `within`, if those are given.

        This is Clopper and Pearson's interval, carried over to strata as Fay and Feuer do: each end
        allows for one more run against it, in the stratum where a run stands for most.
        """
        strata = self.strata
        counts = strata.counts
        found = np.bincount(strata.of_runs, hits, len(counts))
        random = np.random.default_rng(0)
        masses = (
            strata.masses * random.gamma(strata.sizes, size=(_DRAWS, len(counts))) / strata.sizes
        )
        masses /= masses.sum(axis=1, keepdims=True)
        each = strata.masses / counts * (True if within is None else within)
        ends = []
        for is_upper in (False, True):
            # The other end is that of the misses.
            against = found if is_upper else counts - found
            worst = np.arange(len(counts)) == np.argmax(each * (against < counts))
            shares = _shares(against + worst * (against < counts), counts - against, random)
            bound = float(np.quantile((masses * shares).sum(axis=1), 1 - TAIL))
            ends.append(bound if is_upper else 1 - bound)
        value = min(float(self._run_weights @ hits), 1.0)
        return Estimate(value, float(np.clip(ends[0], 0, value)), float(np.clip(ends[1], value, 1)))

    def _mean_and_std(self, output: str) -> tuple[float, float]:
        mean = self._mean_of(output, lambda y: y).value
        return mean, math.sqrt(max(self._mean_of(output, lambda y: (y - mean) ** 2).value, 0.0))

    def _guesses(self, output: str) -> list[Array]:
        """Equally likely values of an output: by the runs, and by the surrogate."""
        is_expected = np.isfinite(self._forecasts[output])
        expected = self._forecasts[output][is_expected], self._sample_weights[is_expected]
        levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
        return [
            np.quantile(values, levels, weights=weights, method="inverted_cdf")
            for values, weights in ((self.values(output), self.weights), expected)
            if len(values)
        ]

    def _mean_of(self, output: str, function: Callable[[Array], Array]) -> Estimate:
        """The surrogate's mean over all the samples, corrected by its misses at the runs."""
        real, weights = self._rows[output], self._run_weights
        if len(self.values(output)) < 2:
            return UNKNOWN
        forecasts = function(self._forecasts[output])
        is_expected = np.isfinite(self._forecasts[output])
        centre = float(self.weights @ function(self.values(output)))
        if is_expected.any():
            centre = float(np.average(forecasts[is_expected], 0, self._sample_weights[is_expected]))
        forecasts = np.where(is_expected, forecasts - centre, 0.0)
        deviations = np.where(self._operated, function(real) - centre, 0.0)
        operable = weights @ self._operated
        misses = len(weights) * weights * (deviations - forecasts[self.strata.runs]) / operable
        of_runs = skewed_mean_interval(misses)
        of_samples = mean_interval(len(forecasts) * self._sample_weights * forecasts / operable)
        reach = (of_samples.high - of_samples.low) / 2
        value = centre + of_runs.value
        low = value - math.hypot(of_runs.value - of_runs.low, reach)
        return Estimate(value, low, value + math.hypot(of_runs.high - of_runs.value, reach))


def _shares(hits: Array, misses: Array, random: np.random.Generator) -> Array:
    """Draws of each stratum's true share, by its beta distribution."""
    first, second = (random.gamma(each, size=(_DRAWS, len(hits))) for each in (hits, misses))
    return first / (first + second)


class Presumption:
    """Decides a probability that the runs are too few for, by trusting the surrogate in part.

    It presumes no failure where the surrogate sees no danger, unless a run has shown one there.
    """

    method = "placed runs, with a presumption"
    ran_out_of_time = False

    def __init__(self, runs: PlacedRuns, keys: Mapping[str, int]) -> None:
        """`keys` has the way to fail that goes with each criterion's label."""
        self._runs = runs
        self._keys = keys
        self._needed: dict[str, float] = {}
        self._surprises: list[str] = []

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._surprises:
            notes.append(
                f"For {listing(self._surprises)}, a run failed where the surrogate saw no "
                "danger. It has missed a way to fail, so design again with more runs."
            )
        if self._needed:
            needed = float(f"{max(self._needed.values()):.2g}")
            notes.append(
                f"The verdict on {listing(self._needed)} presumes that the plant does not fail "
                f"where the surrogate sees no danger. The {self._runs.strata.counts.max():,} runs "
                "there all agree, but a small region of failure could lie between them. About "
                f"{needed:,.0f} runs (samples={needed:.0f}) would remove that presumption."
            )
        return notes

    def is_sure_of_a_miss(self, failure: Failure, allowed: float) -> bool:
        return self._runs.proportion(self._runs.failed(failure)).low > allowed

    def probability(self, failure: Failure, allowed: float, label: str) -> Estimate | None:
        strata, failed = self._runs.strata, self._runs.failed(failure)
        zone = strata.zones.get(self._keys[label])
        if zone is None:
            return None
        if (failed & ~zone[strata.of_runs]).any():
            self._surprises.append(label)
            return None
        found = self._runs.proportion(failed, zone)
        if not found.high < allowed:
            return None
        in_the_rest = _UNSEEN / (allowed - (found.value + found.high) / 2)
        self._needed[label] = min(in_the_rest / _SHARE_OF_THE_REST, in_the_rest + 1000) * 1.05
        return found


def run_where_placed(
    policy: Policy,
    inputs: Inputs,
    allowed: Mapping[int, float],
    averaged: list[str],
    runs: int,
    seed: int,
    columns: list[str],
) -> tuple[Operation, PlacedRuns | None]:
    """The runs, and their estimator unless time left some stratum without any.

    `allowed` has the probability of each way to fail. `averaged` are the outputs whose means count.
    """
    random = generator(seed, Stream.VALIDATION)
    size = max(policy.forecasts, _SAMPLES_A_RUN * runs)
    points = WideSobol(size, int(random.integers(2**32))).points(inputs)
    parameters = points.values.to_numpy()
    with stage("placing the runs"):
        forecast = policy.forecast(parameters, averaged)
    strata = placed(forecast.safety, allowed, points.weights, runs, random)
    operation = policy.run_while_time_lasts(parameters[strata.runs], columns)
    done = len(operation)
    strata = strata._replace(runs=strata.runs[:done], of_runs=strata.of_runs[:done])
    if not strata.counts.all():
        return operation, None
    values = np.where(forecast.operation.operated, forecast.operation.values, np.nan)
    forecasts = dict(zip([*averaged, COST], values, strict=True))
    method = f"{done:,} real runs that the fit never saw, placed by the surrogate, seed {seed}"
    return operation, PlacedRuns(
        policy, operation, columns, method, strata, forecasts, points.weights
    )
