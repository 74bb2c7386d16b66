"""What a user is told when their model and their names do not fit."""

import pyomo.environ as pyo
import pytest
from cases import model_with

import uqdesign as uq


def plant():
    m = model_with(price=2)
    m.rigid = pyo.Param(initialize=3)
    m.rigids = pyo.Param([1, 2], initialize=3)
    m.loads = pyo.Param(["day", "night"], initialize=3, mutable=True)
    m.volume, m.flow = pyo.Var(), pyo.Var([1, 2])
    m.balance = pyo.Constraint(expr=m.flow[1] + m.flow[2] == m.loads["day"])
    m.cost = pyo.Objective(expr=(m.volume - m.price) ** 2 + m.flow[1] ** 2)
    return m


def problem(model=None, uncertain=("price",), **options):
    inputs = uq.Uncertainty(dict.fromkeys(uncertain, uq.Normal(2, 0.1)))
    return uq.Problem(plant() if model is None else model, inputs, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"uncertain": ["prise"]},
            "no 'prise', named as an uncertain parameter. Did you mean 'price'",
        ),
        ({"uncertain": ["loads[nite]"]}, r"Did you mean 'loads\[night\]'"),
        ({"uncertain": ["loads["]}, "Did you mean 'loads'"),
        ({"uncertain": ["rigid"]}, "immutable Param.*mutable=True"),
        ({"uncertain": ["rigids[1]"]}, "immutable Param.*mutable=True"),
        ({"uncertain": ["loads"]}, r"is indexed.*'loads\[day\]'"),
        ({"uncertain": ["volume"]}, "not fixed"),
        ({"uncertain": ["balance"]}, "is a Constraint"),
        ({"uncertain": ["loads[day]", "loads['day']"]}, "is also the uncertain parameter"),
        ({"uncertain": ["volume"], "design": ["volume"]}, "is also the design variable"),
        ({"design": ["Volume"]}, "Did you mean 'volume'"),
        ({"design": ["price"]}, "is a Param"),
        ({"design": [plant().volume]}, "belongs to another model"),
        ({"outputs": ["balance"]}, "is a Constraint"),
        ({"criteria": [uq.MinMean("flw[1]", 0)]}, "named as an output"),
        ({"model": pyo.AbstractModel()}, "AbstractModel.*create_instance"),
        ({"model": plant}, "must be a Pyomo ConcreteModel"),
    ],
)
def test_wrong_names_and_models(options, message):
    with pytest.raises(uq.ModelError, match=message):
        problem(**options)


def test_two_objectives():
    m = plant()
    m.other = pyo.Objective(expr=m.volume)
    with pytest.raises(uq.ModelError, match="2 active objectives: 'cost', 'other'"):
        problem(m)


def test_a_component_that_no_one_reads_is_refused():
    from pyomo.mpec import Complementarity, complements

    m = plant()
    m.either = Complementarity(expr=complements(m.flow[1] >= 0, m.flow[2] >= 0))
    with pytest.raises(uq.ModelError, match="Complementarity 'either' is not supported"):
        problem(m)


def test_a_parameter_with_no_value():
    m = plant()
    m.blank = pyo.Param(mutable=True)
    m.cost.expr += m.blank * m.volume
    with pytest.raises(uq.ModelError, match="'blank' .* no value"):
        problem(m)


def test_a_parameter_that_nothing_depends_on():
    with pytest.warns(
        uq.UqDesignWarning, match=r"Nothing in the model depends on .*'loads\[night\]'"
    ) as seen:
        problem(uncertain=["price", "loads[night]"])
    assert seen[0].filename == __file__


@pytest.mark.parametrize("as_rule", [False, True])
def test_a_param_that_copied_an_uncertain_value(as_rule):
    m = plant()
    m.double = pyo.Param(
        initialize=(lambda m: 2 * m.price) if as_rule else 2 * m.price, mutable=True
    )
    with pytest.warns(
        uq.UqDesignWarning, match="'double' was initialised from the uncertain 'price'"
    ):
        problem(m)


def test_design_variables_that_cannot_be_designed():
    m = plant()
    m.spare = pyo.Var(bounds=(1, 2))
    with pytest.warns(uq.UqDesignWarning, match="'spare', so its value will be arbitrary"):
        assert 1 <= uq.solve(problem(m, design=["spare"]), uq.SC51()).design["spare"] <= 2
    m.volume.fix(5)
    with pytest.warns(uq.UqDesignWarning, match="'volume' is fixed in the model"):
        solution = uq.solve(problem(m, design=["volume"]), uq.SC51())
    assert (solution.design["volume"], solution.objective) == pytest.approx((5, 9.01))


def test_a_variable_named_status_keeps_its_column():
    m = model_with(price=2)
    m.status = pyo.Var()
    m.rule = pyo.Constraint(expr=m.status == m.price)
    samples = uq.validate(uq.solve(problem(m), uq.SC51()), samples=3).samples
    assert samples["status (model)"].equals(samples["price"]) and set(samples["status"]) == {
        "optimal"
    }
