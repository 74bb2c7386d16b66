"""What an optimum of the extensive form keeps of the search that came before it."""

from types import SimpleNamespace

import pytest

from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.solvers import Outcome, Status


def optimum_at(cost, **proof):
    optimiser = SimpleNamespace(expected=lambda model, values: values["cost"])
    return Optimum(
        optimiser, None, (), (), Outcome(Status.OPTIMAL, "", values={"cost": cost}, **proof)
    )


@pytest.mark.parametrize(("cost", "gap"), [(12.0, 3.0), (9.5, 0.5), (8.999, 0.0)])
def test_a_later_solve_keeps_the_bound_of_the_search(cost, gap):
    search = optimum_at(10.0, gap=1.0, proven=False, is_global=True)
    outcome = optimum_at(cost).with_proof_of(search).outcome
    assert outcome.gap == pytest.approx(gap)
    assert outcome.is_global
    assert not outcome.proven
