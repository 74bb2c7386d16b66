"""Each instruction against CasADi, and the checks that keep a tape within its memory."""

import itertools

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from uqdesign.model.expressions import FUNCTIONS
from uqdesign.solvers.compiled._translation import _IN_CASADI
from uqdesign.solvers.kernel import LANES, KernelError, Listing, Op, Tape, Writer
from uqdesign.solvers.kernel._from_casadi import OPERATIONS
from uqdesign.solvers.kernel._tape import NUMBERS, Port

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -3.0, 1e-310, 1e300, 7.25]
PAIRS = np.array(list(itertools.product(SPECIAL, repeat=2))).T
BINARY = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_FMIN}
BINARY |= {ca.OP_FMAX, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR}
BINARY |= {ca.OP_IF_ELSE_ZERO}


def on_a_tape(function, values):
    writer = Writer()
    writer.output("y", Listing(function).write(writer, writer.input("x", len(values))))
    return writer.finished()(x=values)["y"]


def by_casadi(function, values):
    return np.array([function(column).full().ravel() for column in values.T]).T


@pytest.mark.parametrize("code", sorted(set(OPERATIONS) - {ca.OP_OUTPUT}))
def test_an_instruction_agrees_with_casadi(code):
    x = ca.SX.sym("x", 2)
    y = ca.SX.binary(code, x[0], x[1]) if code in BINARY else ca.SX.unary(code, x[0])
    expected = by_casadi(ca.Function("f", [x], [y]), PAIRS)
    writer = Writer()
    a, b = writer.input("x", 2)
    writer.output("y", writer.apply(OPERATIONS[code], a, b))
    np.testing.assert_allclose(writer.finished()(x=PAIRS)["y"], expected, rtol=1e-15)


@pytest.mark.parametrize(("op", "sign"), [(Op.ADD_PRODUCT, 1), (Op.SUBTRACT_PRODUCT, -1)])
def test_a_product_is_added_to_its_target(op, sign):
    writer = Writer()
    a, b = writer.input("x", 2)
    total = writer.apply(Op.COPY, writer.one)
    writer.emit(op, total, a, b)
    writer.output("y", total)
    with np.errstate(all="ignore"):
        expected = 1 + sign * PAIRS[0] * PAIRS[1]
    np.testing.assert_allclose(writer.finished()(x=PAIRS)["y"][0], expected, rtol=1e-15)


def test_every_operator_of_a_model_runs_with_its_derivatives():
    x = ca.SX.sym("x", 3)
    arities = dict.fromkeys([*FUNCTIONS, "negative"], 1) | {"if": 3}
    terms = [write(*ca.vertsplit(x)[: arities.get(name, 2)]) for name, write in _IN_CASADI.items()]
    terms += [x[0] ** 0.6, x[0] ** -2, 2 ** x[1]]
    outputs = [ca.vertcat(t, ca.gradient(t, x), ca.vec(ca.hessian(t, x)[0])) for t in terms]
    function = ca.Function("f", [x], [ca.densify(ca.vertcat(*outputs))])
    values = np.random.default_rng(0).uniform(-0.5, 1.5, (3, 40))
    np.testing.assert_allclose(on_a_tape(function, values), by_casadi(function, values), rtol=1e-14)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, LANES - 1, LANES, LANES + 1, 3 * LANES + 5]))
def test_a_random_function_agrees_for_any_number_of_samples(seed, samples):
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 4)
    nodes = [*ca.vertsplit(x), ca.SX(2.5)]
    joins = [ca.plus, ca.minus, ca.times, ca.fmax, lambda a, b: ca.sin(a) / (2 + ca.cos(b))]
    for _ in range(30):
        first, second = random.integers(len(nodes), size=2)
        nodes.append(joins[random.integers(len(joins))](nodes[first], nodes[second]))
    function = ca.Function("f", [x], [ca.vertcat(*nodes[::3], nodes[-1], nodes[4])])
    values = random.normal(size=(4, samples))
    found = on_a_tape(function, values)
    assert found.shape == (function.nnz_out(0), samples)
    if samples:
        np.testing.assert_array_equal(found, by_casadi(function, values))


def test_an_operation_that_the_kernel_lacks_is_refused():
    x = ca.SX.sym("x")
    with pytest.raises(KernelError, match="operation number"):
        Listing(ca.Function("f", [x], [ca.erf(x)]))


@pytest.mark.parametrize(
    "instruction",
    [
        (len(Op), 0, 0, 0),
        (-1, 0, 0, 0),
        (Op.ADD, 4, 0, 0),
        (Op.ADD, -1, 0, 0),
        (Op.ADD, 0, 4, 0),
        (Op.ADD, 0, 0, 2**32),
        (Op.EXP, 0, -1, 0),
        (Op.LOAD, 0, 1, 2),
        (Op.LOAD, 0, 3, 0),
        (Op.LOAD, 0, -1, 0),
        (Op.STORE, 0, 1, 0),
        (Op.LOAD, 0, 0, 0),
        (Op.BROADCAST, 0, 0, 1),
        (Op.CLEAR, 0, 0, 5),
        (Op.GATHER, 0, -1, 2),
        (Op.SCATTER, 0, 3, 2),
        (Op.ELIMINATE, 0, 4, 4),
    ],
    ids=str,
)
def test_a_tape_that_would_leave_its_memory_is_refused(instruction):
    ports = [Port(NUMBERS, Op.BROADCAST, 1), Port("x", Op.LOAD, 2), Port("y", Op.STORE, 1)]
    sound = [(Op.LOAD, 3, 1, 1), (Op.CLEAR, 0, 4, 4), (Op.STORE, 3, 2, 0)]
    tape = Tape(np.array(sound), np.zeros(4, int), ports, np.ones(1))
    assert tape(x=np.array([[1.0], [2.0]]))["y"] == 2
    with pytest.raises(ValueError, match="Instruction 3"):
        Tape(np.array([*sound, instruction]), np.zeros(4, int), ports, np.ones(1))


def test_a_partner_outside_the_slots_is_refused():
    writer = Writer()
    writer.pair(writer.slots(1), np.array([99]))
    with pytest.raises(ValueError, match="partner"):
        writer.finished()


def test_arrays_of_the_wrong_shape_are_refused():
    writer = Writer()
    writer.output("z", writer.multiply(writer.input("x", 2), writer.input("y", 2)))
    tape = writer.finished()
    for y in (np.ones((1, 40)), np.ones((2, 39))):
        with pytest.raises(ValueError, match="'y' has the shape"):
            tape(x=np.ones((2, 40)), y=y)
    with pytest.raises(ValueError, match="memory"):
        tape.run_in(tape.memory_for(LANES), 40, x=np.ones((2, 40)), y=np.ones((2, 40)))
