"""What the user is told of a disjunctive model, and what a solver sees of one structure."""

import pyomo.environ as pyo
import pytest
from cases import model_with
from pyomo.gdp import Disjunct, Disjunction

import uqdesign as uq
from uqdesign.model import Structure, names_of
from uqdesign.problem import Task

DEMAND = uq.Uncertainty({"demand": uq.Uniform(4, 6)})


def plant():
    m = model_with(demand=5)
    m.size, m.flow = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 2 * m.demand))
    m.lift, m.bought = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(0, 4.5))
    m.built, m.absent = Disjunct(), Disjunct()
    m.built.makes = pyo.Constraint(expr=m.flow == m.demand * m.size**0.5 / 2)
    m.built.head = pyo.Constraint(expr=m.lift == m.size / 10)
    m.absent.nothing = pyo.Constraint(expr=m.size + m.flow == 0)
    m.absent.no_size = pyo.Constraint(expr=m.size == 0)
    m.unit = Disjunction(expr=[m.built, m.absent])
    m.meet = pyo.Constraint(expr=m.flow + m.bought >= m.demand)
    m.cost = pyo.Objective(expr=m.size**0.6 + 2 * m.bought)
    return m


def test_a_structure_has_the_users_equations_and_none_of_an_absent_unit():
    model = Task.of(uq.Problem(plant(), DEMAND, ["unit", "size"])).model
    built = Structure(model, {"built": 1, "absent": 0}).model
    equations = {row.label for row in built.rows if row.is_equality}
    assert equations == {"built.makes", "built.head"}
    assert {row.label for row in built.rows} - equations == {"meet", "upper bound of flow"}
    absent = Structure(model, {"built": 0, "absent": 1}).model
    assert names_of(absent.variables) == ["bought"] and absent.is_linear


def test_an_error_names_the_constraint_in_its_disjunct():
    problem = uq.Problem(plant(), DEMAND, ["unit", "size"])
    with pytest.raises(uq.InfeasibleError, match="'absent.nothing'") as raised:
        uq.solve(problem, uq.SC51(), fix={"absent": 1})
    assert "_pyomo" not in str(raised.value) and "_uqdesign" not in str(raised.value)


@pytest.mark.parametrize(
    ("design", "culprit"),
    [({"built": 1, "absent": 1}, "unit"), ({"built": 0, "absent": 1}, "must_build")],
)
def test_a_broken_disjunction_or_statement_is_named(design, culprit):
    m = plant()
    m.spare = pyo.BooleanVar()
    m.other = pyo.LogicalConstraint(expr=m.spare.implies(m.built.indicator_var))
    m.must_build = pyo.LogicalConstraint(expr=m.built.indicator_var)
    problem = uq.Problem(m, DEMAND, ["unit", "size"])
    with pytest.raises(uq.InfeasibleError, match=f"'{culprit}'"):
        uq.solve(problem, uq.SC51(), fix=design)


def test_an_absent_units_equation_need_not_be_defined():
    m = model_with(demand=5)
    m.size, m.duty = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 10), initialize=1)
    m.built, m.absent = Disjunct(), Disjunct()
    m.built.law = pyo.Constraint(expr=m.duty == m.demand + pyo.log(m.size))
    m.built.least = pyo.Constraint(expr=m.size >= 1)
    m.absent.none = pyo.Constraint(expr=m.size == 0)
    m.absent.duty = pyo.Constraint(expr=m.duty == m.demand / 2)
    m.unit = Disjunction(expr=[m.built, m.absent])
    m.BigM = pyo.Suffix()
    m.BigM[None] = 100
    m.cost = pyo.Objective(expr=m.size + m.duty**2)
    solution = uq.solve(uq.Problem(m, DEMAND, ["unit", "size"]), uq.SC51())
    assert solution.objective == pytest.approx((25 + 1 / 3) / 4)
    assert uq.validate(solution, samples=4000).passed
