import pytest
from differential import faults


@pytest.mark.parametrize("seed", range(20))
def test_a_random_problem_matches_its_extensive_form(seed):
    """Each kind of model under each kind of limit."""
    assert faults(seed) == []
