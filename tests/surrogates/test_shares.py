import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st

import uqdesign as uq


def linear(slopes, correlation):
    inputs = uq.Uncertainty(dict.fromkeys("abcd"[: len(slopes)], uq.Normal(5, 1)), correlation)
    return uq.Response(lambda x: x.to_numpy() @ slopes, inputs)


def exact(slopes, matrix):
    """By the definition: the mean, over all orders, of the variance that each one explains."""

    def explained(known):
        shared = matrix[known] @ slopes
        return shared @ np.linalg.solve(matrix[np.ix_(known, known)], shared)

    effects = np.zeros(len(slopes))
    for order in map(list, itertools.permutations(range(len(slopes)))):
        effects[order] += np.diff([0, *(explained(order[: k + 1]) for k in range(len(order)))])
    return effects / effects.sum()


@given(st.integers(0, 10_000))
def test_linear_effects_match_the_definition(seed):
    random = np.random.default_rng(seed)
    slopes, matrix = random.normal(size=4), np.corrcoef(random.normal(size=(4, 8)))
    table = uq.shapley_effects(linear(slopes, matrix), seed=seed).table
    assert table["effect"].sum() == pytest.approx(1)
    assert table["effect"].to_numpy() == pytest.approx(exact(slopes, matrix), abs=0.05)


def test_intervals_cover_on_ishigami():
    inputs = uq.Uncertainty(dict.fromkeys("abc", uq.Uniform(-np.pi, np.pi)))
    response = uq.Response(
        lambda x: np.sin(x.a) * (1 + 0.1 * x.c**4) + 7 * np.sin(x.b) ** 2, inputs
    )
    truth = [0.3139 + 0.2437 / 2, 0.4424, 0.2437 / 2]
    tables = [uq.shapley_effects(response, 1024, seed).table for seed in range(60)]
    assert np.mean([(t["low"] <= truth) & (t["high"] >= truth) for t in tables]) > 0.9
    assert np.mean([t["high"] - t["low"] for t in tables]) < 0.15


def test_twins_share_alike_and_a_bystander_gets_nothing():
    found = uq.shapley_effects(linear([1, 0, 0], {("a", "b"): 1}))
    assert found.table["effect"].tolist() == pytest.approx([0.5, 0.5, 0], abs=0.03)
    assert found.table.at["c", "effect"] == pytest.approx(0, abs=1e-9)
    assert len(uq.plot(found).axes[0].patches) == 3
    with pytest.warns(uq.UqDesignWarning, match="constant"):
        assert not uq.shapley_effects(linear([0, 0], None)).table["effect"].any()


@pytest.mark.parametrize("groups", [{"need": "need"}, [["need[1]", "need[2]"]]])
def test_a_group_holds_its_own_interactions(groups):
    unit = uq.Normal(0, 1)
    inputs = uq.Uncertainty({"need": {1: unit}, "b": unit, "need[2]": unit})
    response = uq.Response(lambda x: x["need[1]"] * x["need[2]"] + x["b"] / 2, inputs)
    chaos = uq.PolynomialChaos.fit(response, 60)
    for found in (
        uq.sobol_indices(response, 4096, groups=groups),
        chaos.sobol_indices(groups=groups),
    ):
        assert found.table["first"].tolist() == pytest.approx([0.8, 0.2, 0.8], abs=0.02)
        assert len(found.by_group) == 2 and "correlated" not in str(found)


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ([["a", "c"]], "are correlated"),
        ([["a", "b"], ["b", "c"]], "two groups"),
        ([["e"]], "no uncertain parameter"),
        ({"c": ["a", "b"]}, "Rename"),
        ("a", "lists of names"),
    ],
)
def test_bad_groups(groups, words):
    with pytest.raises(uq.InputError, match=words):
        uq.sobol_indices(linear([1, 1, 1], {("a", "b"): 0.5}), groups=groups)
