import pytest
from differential import faults


@pytest.mark.parametrize("seed", range(20))
def test_a_random_problem_matches_its_extensive_form(seed):
    """Each kind of model under each kind of limit."""
    assert faults(seed) == []


@pytest.mark.parametrize(
    ("seed", "flow"), [(176, 1e4), (846, 1e3), (46, 1e4), (1, 1e6), (266, 1e6), (291, 1e8)]
)
def test_a_unit_that_is_idle_at_nominal_values_is_built_where_it_pays(seed, flow):
    """Its size is a solver's noise at first, which is no scale for it among large flows."""
    assert faults(seed, flow) == []


@pytest.mark.parametrize(("seed", "flow"), [(160, 1e7), (104, 1e5)])
def test_a_linear_model_keeps_a_coefficient_of_a_billionth(seed, flow):
    assert faults(seed, flow) == []
