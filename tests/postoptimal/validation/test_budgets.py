"""A default validation stops when its verdicts are clear. Its checks get a share of its work."""

import numpy as np
import pytest
from cases import cascade
from scipy.stats import binom

import uqdesign as uq
from uqdesign.criteria import Specification
from uqdesign.estimators import default_looks
from uqdesign.operation import ResponsePolicy, _single_sample
from uqdesign.postoptimal.validation import Subject, examine
from uqdesign.statistics import proportion_interval

INPUTS = uq.Uncertainty({"u": uq.Uniform(0, 1)})
# The cost of a plain function is constant, so each look also probes its tails at two spreads.
TAIL_PROBES = 2 * 64


def examined(criteria, min_feasibility=0.999, **options):
    """A plain function is taken to cost a millisecond a sample. Returns its evaluations too."""
    counts = []
    response = uq.Response(lambda samples: counts.append(len(samples)) or samples["u"], INPUTS, "y")
    subject = Subject(ResponsePolicy(response), INPUTS, Specification(tuple(criteria)), ("y",))
    return examine(subject, INPUTS, min_feasibility, **options), sum(counts) - TAIL_PROBES


def test_clear_verdicts_stop_it_as_soon_as_feasibility_can_be_shown():
    found, evaluations = examined([uq.MaxQuantile("y", 0.9, 0.95), uq.MaxMean("y", 0.4)])
    assert found.verdicts.criteria["verdict"].tolist() == ["met", "violated", "met"]
    assert evaluations == len(found.samples) == 5300
    assert "did not go on to 20,000" in found.estimator.method
    assert examined([], min_feasibility=0.9)[1] == 1000


def test_a_close_verdict_gets_every_sample_and_a_number_of_samples_is_honoured():
    criteria = [uq.MaxMean("y", 0.5)]
    found, _ = examined(criteria)
    stated, _ = examined(criteria, samples=20_000)
    assert found.samples.equals(stated.samples) and len(found.samples) == 20_000
    widths = [np.ptp(f.verdicts.criteria[["low", "high"]].iloc[0]) for f in (found, stated)]
    assert widths[0] / widths[1] == pytest.approx(2.054 / 1.96, rel=1e-2)
    assert examined([uq.MaxMean("y", 0.9)], samples=7777)[1] == 7777


def test_a_limit_too_rare_for_plain_samples_does_not_keep_it_going():
    found, _ = examined([uq.MaxQuantile("y", 1 - 1e-7, 2)])
    assert len(found.samples) == 5300


@pytest.mark.parametrize("truth", [0.04, 0.044, 0.047, 0.05, 0.053, 0.057, 0.06])
def test_the_interval_holds_the_truth_wherever_it_stops(truth):
    """Exactly, by the binomial distribution, for a probability that is judged against 5 %."""
    (first, first_risk), (last, last_risk) = default_looks(20_000, [0.05, 0.001])
    totals = np.arange(2000)
    at_last = [proportion_interval(hits, last, last_risk) for hits in totals]
    misses_at_last = np.array([[truth < e.low, truth > e.high] for e in at_last])
    missed = np.zeros(2)
    for hits in range(600):
        found = proportion_interval(hits, first, first_risk)
        if found.low <= 0.05 <= found.high:
            misses = binom.pmf(totals - hits, last - first, truth) @ misses_at_last
        else:
            misses = np.array([truth < found.low, truth > found.high])
        missed += binom.pmf(hits, first, truth) * misses
    assert missed.max() <= 0.025


def test_importance_sampling_takes_a_bounded_share_for_all_the_limits_together():
    rare = [uq.MaxQuantile("y", 1 - 10.0**-k, 1 - 0.5 * 10.0**-k) for k in (5, 6, 7)]
    found, evaluations = examined(rare, samples=6000)
    assert 6000 < evaluations <= 9000
    assert any("share of the work" in note for note in found.notes)


def test_an_expensive_model_with_no_failure_gets_no_importance_sampling():
    found, evaluations = examined([], samples=2000)
    assert evaluations == 2000 and found.verdicts.criteria["verdict"].item() == "undecided"


def test_far_samples_of_a_large_model_stop_when_their_share_is_spent(monkeypatch):
    """Far enough out this plant is inoperable, which only the library solver can settle."""
    solution = uq.solve(cascade(most=9), uq.Nominal(), fix={"volume": 2.45})
    calls, solve = [], _single_sample.SingleSampleSolver.solve
    monkeypatch.setattr(
        _single_sample.SingleSampleSolver, "solve", lambda *given: calls.append(1) or solve(*given)
    )
    validation = uq.validate(solution, samples=4000, min_feasibility=1 - 1e-6)
    assert len(calls) - validation.tiers["library solver"] < 10
    assert any("Importance sampling was given up" in note for note in validation.notes)
