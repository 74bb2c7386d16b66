import pytest
from differential import awkwardness, faults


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


@pytest.mark.parametrize("seed", range(20, 40))
def test_so_does_one_that_is_awkwardly_written(seed):
    assert faults(seed, *awkwardness(seed)) == []


@pytest.mark.parametrize(
    ("seed", "flow", "habit"),
    [(301, 1e3, "floors as rows"), (301, 1e4, "floors as bounds"), (441, 1e6, "floors as rows")],
)
def test_a_lower_limit_that_stands_for_zero_is_no_scale(seed, flow, habit):
    assert faults(seed, flow, [habit]) == []


@pytest.mark.parametrize(
    ("seed", "flow"), [(160, 1e7), (104, 1e5), (48, 1e8), (149, 1e10), (189, 1e-8), (4, 1e-9)]
)
def test_a_linear_model_is_solved_in_any_units(seed, flow):
    assert faults(seed, flow) == []
