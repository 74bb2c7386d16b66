import pyomo.environ as pyo
import pytest
from cases import capacity, model_with, shifted, tracking

import uqdesign as uq
from uqdesign.examples import reactor

NOISE = uq.Uncertainty({"p": uq.Normal(1, 1)})


def message_of(problem, kind=uq.InfeasibleError, rule=None, **options):
    with pytest.raises(kind) as raised:
        uq.solve(problem, rule or uq.SC51(), **options)
    return str(raised.value)


def test_the_points_and_constraints_that_cannot_hold(linear_solver):
    message = message_of(capacity(most=60), solver=linear_solver)
    assert "1 of 3 fail" in message and "point 2 (D = 63.8564)" in message
    assert "'fits', 'demand', 'upper bound of V' cannot hold" in message and "by 3.856" in message


def test_a_nonlinear_design_that_is_too_small():
    message = message_of(reactor.build_problem(), fix={"A": 0.5, "V": 5})
    assert "F0 = " in message and "upper bound of T1" in message and "not convex" in message


def test_constraints_on_the_design_alone():
    problem = capacity()
    problem.model.budget = pyo.Constraint(expr=problem.model.V <= 100)
    assert "'budget', whatever the parameters" in message_of(problem, fix={"V": 200})


def test_how_near_a_limit_one_can_get(solver):
    assert "std of y <= 1.5. The nearest one can get is 2" in message_of(
        shifted([uq.MaxStd("y", 1.5)]), solver=solver
    )
    message = message_of(
        shifted([uq.MaxMean("y", 500), uq.MinQuantile("y", 0.05, 99, z=2)]), solver=solver
    )
    assert "5% quantile of y >= 99. The nearest one can get is 96" in message


def test_limits_that_conflict():
    message = message_of(tracking([uq.MinMean("x", 12), uq.MaxMean("x", 11)]))
    assert "'mean of x >= 12', 'mean of x <= 11' cannot be met together" in message


@pytest.mark.parametrize("cost", [lambda x: -x, lambda x: -(x**2), lambda x: -pyo.log(x)])
def test_an_unbounded_problem(cost):
    m = model_with(p=1)
    m.x = pyo.Var(bounds=(1, None))
    m.cost = pyo.Objective(expr=cost(m.x) + m.p)
    assert "is unbounded" in message_of(uq.Problem(m, NOISE, ["x"]), uq.SolveError)


def test_a_parameter_outside_a_functions_domain():
    m = model_with(p=1)
    m.x = pyo.Var()
    m.kinetics = pyo.Constraint(expr=m.x == pyo.sqrt(m.p))
    message = message_of(uq.Problem(m, NOISE), uq.SolveError)
    assert (
        "'kinetics' is not a finite number at 1 of 3 points" in message and "p = -0.732" in message
    )


def test_a_limit_out_of_reach_of_a_nonlinear_design():
    message = message_of(reactor.problem, fix={"V": 4.9})
    assert "5% quantile of xA >= 0.9. The nearest one can get is 0.897" in message
