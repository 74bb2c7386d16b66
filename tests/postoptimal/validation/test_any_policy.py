"""Validation needs only a `Policy`. There is no Pyomo model in this file."""

import numpy as np
import pytest
from scipy.stats import norm

import uqdesign as uq
from uqdesign.criteria import Specification
from uqdesign.operation import ResponsePolicy
from uqdesign.postoptimal.validation import Subject, examine

INPUTS = uq.Uncertainty({"load": uq.Normal(10, 3), "strength": uq.Normal(30, 4)})


def examined(function, criteria, min_feasibility=0.9, **options):
    policy = ResponsePolicy(uq.Response(function, INPUTS, "margin"))
    subject = Subject(policy, INPUTS, Specification(tuple(criteria)), ("margin",))
    return examine(subject, INPUTS, min_feasibility, **options).verdicts.criteria


def margin(samples):
    """Normal(20, 5)."""
    return samples["strength"] - samples["load"]


def test_a_plain_function_gets_every_kind_of_verdict():
    criteria = [
        uq.MinMean("margin", 19),
        uq.MaxStd("margin", 4.5),
        uq.MinCVaR("margin", 0.1, 10),
        uq.MinQuantile("margin", 0.05, 10),
        uq.MinQuantile("margin", 1e-4, 0),
    ]
    rows = examined(margin, criteria, samples=20_000)
    truths = [20, 5, 20 - 5 * norm.pdf(norm.ppf(0.1)) / 0.1, norm.cdf(-2), norm.cdf(-4), 1]
    assert rows["value"].tolist() == pytest.approx(truths, rel=0.05)
    assert rows["verdict"].tolist() == ["met", "violated", "met", "met", "met", "met"]
    assert rows["method"].iloc[4] == "importance sampling"


def test_a_plain_function_is_inoperable_where_it_has_no_value():
    def up_to_a_load_of_16(samples):
        return np.where(samples["load"] > 16, np.nan, margin(samples))

    rows = examined(up_to_a_load_of_16, [uq.Flexible({"load": (6, 14)})], 0.99, samples=20_000)
    assert rows["value"].tolist() == pytest.approx([1.5, norm.cdf(2)], rel=3e-3)
    assert rows["verdict"].tolist() == ["met", "violated"]


def test_a_plain_function_takes_a_surrogate():
    limit = uq.MinMean("margin", 19.99)
    row = examined(margin, [limit], samples=400, surrogate=uq.PolynomialChaos).iloc[0]
    assert row["value"] == pytest.approx(20, abs=0.1)
    assert row["high"] - row["low"] < (2 * 1.96 * 5 / 400**0.5) / 4
