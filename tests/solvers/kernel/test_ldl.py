"""The factorisation against scipy, on random sparse systems."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from uqdesign.solvers.kernel import LANES, Op, SparseLdl, Writer

NONE = np.empty(0, int)
SAMPLES = LANES + 3


def random_matrices(random, size, negative):
    """One pattern, and diagonally dominant. The last few unknowns have a negative diagonal."""
    pattern = np.tril(random.random((size, size)) < random.uniform(0.02, 0.3), -1)
    lower = pattern * random.normal(size=(SAMPLES, size, size))
    matrices = lower + lower.transpose(0, 2, 1)
    signs = np.where(np.arange(size) < size - negative, 1, -1)
    matrices += np.eye(size) * (signs * (0.1 + np.abs(matrices).sum(axis=2)))[:, None]
    return matrices, np.nonzero(pattern | np.eye(size, dtype=bool))


def half_solved(writer, size, rows, columns, border, kept):
    matrix = SparseLdl(writer, size, rows, columns, border, kept)
    writer.add_to(matrix.at(columns, rows), writer.input("entries", len(rows)))
    writer.output("pivots", matrix.factorise())
    vector = matrix.cleared_vector()
    writer.add_to(vector, writer.input("right", size))
    matrix.forward()
    return matrix, vector


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(0, 3))
def test_a_solve_and_the_inertia_agree_with_scipy(seed, size, negative):
    random, negative = np.random.default_rng(seed), min(negative, size)
    matrices, (rows, columns) = random_matrices(random, size, negative)
    right = random.normal(size=(size, SAMPLES))
    writer = Writer()
    matrix, vector = half_solved(
        writer, size, rows, columns, np.arange(size - negative, size), NONE
    )
    matrix.backward()
    writer.output("x", vector)
    found = writer.finished()(entries=matrices[:, rows, columns].T, right=right)
    for k, dense in enumerate(matrices):
        assert found["x"][:, k] == pytest.approx(spsolve(sparse.csc_array(dense), right[:, k]))
        assert (found["pivots"][:, k] < 0).sum() == (linalg.eigvalsh(dense) < 0).sum() == negative


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(5, 40), st.integers(1, 5))
def test_kept_unknowns_leave_their_schur_complement(seed, size, count):
    random = np.random.default_rng(seed)
    matrices, (rows, columns) = random_matrices(random, size, 0)
    right = random.normal(size=(size, SAMPLES))
    kept = random.permutation(size)[:count]
    writer = Writer()
    matrix, vector = half_solved(writer, size, rows, columns, NONE, kept)
    writer.output("schur", matrix.at(np.repeat(kept, count), np.tile(kept, count)))
    first = writer.finished()
    writer.emit(Op.COPY, vector[kept], writer.input("kept", count))
    matrix.backward()
    writer.output("x", vector)
    second = writer.finished()

    memory = second.memory_for(SAMPLES)
    found = first.run_in(memory, SAMPLES, entries=matrices[:, rows, columns].T, right=right)
    exact = np.linalg.solve(matrices, right.T[:, :, None])[:, :, 0].T
    for k, dense in enumerate(matrices):
        schur = linalg.inv(linalg.inv(dense)[np.ix_(kept, kept)])
        assert found["schur"][:, k] == pytest.approx(schur.ravel(), abs=1e-9)
    assert second.run_in(memory, SAMPLES, kept=exact[kept])["x"] == pytest.approx(exact)


def test_a_singular_sample_does_not_disturb_its_neighbours():
    writer = Writer()
    matrix, vector = half_solved(writer, 2, np.array([0, 1, 1]), np.array([0, 0, 1]), NONE, NONE)
    matrix.backward()
    writer.output("x", vector)
    entries = np.array([[2.0, 1, 2], [1, 1, 1], [np.nan, 1, 2], [2, 1, 2]]).T
    x = writer.finished()(entries=entries, right=np.full((2, 4), 3.0))["x"]
    assert x[:, [0, 3]] == pytest.approx(1) and not np.isfinite(x[:, 1:3]).any()
