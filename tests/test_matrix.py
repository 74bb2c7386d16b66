"""A seeded sample of studies/matrix, and tests that its checks can fail."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matrix import judging, selection
from matrix.cases import Case
from matrix.cells import SHORTFALLS, Cell, Status, run
from matrix.criteria import CRITERIA
from matrix.inputs import INPUTS
from matrix.judging import Kind
from matrix.verbs import Trial, solved_optimum

SAMPLE = selection.ci_sample()
PLAIN = Case((), "linear", "table", "free")
BINDING = [name for name in CRITERIA if name != "slack-chance"]


@pytest.mark.parametrize("cell", SAMPLE, ids=str)
def test_a_cell_is_right_or_refused_with_its_reason(cell):
    outcome = run(cell)
    if outcome.is_bad:
        pytest.fail(str(outcome), pytrace=False)
    if outcome.status is Status.KNOWN:
        pytest.xfail(outcome.detail)


@pytest.mark.parametrize("shortfall", SHORTFALLS, ids=lambda shortfall: shortfall.example)
def test_a_known_shortfall_still_falls_short(shortfall):
    """Once it is mended, its entry must go, so that it excuses nothing else."""
    cell = Cell.parse(shortfall.example)
    assert shortfall.applies(cell)
    outcome = run(cell)
    assert outcome.status is Status.KNOWN, str(outcome)


def test_the_sample_has_every_value_of_every_axis():
    def values_in(cells):
        return {value for cell in cells for value in selection.values_of(cell)}

    assert values_in(SAMPLE) == values_in(selection.full_cross())


def test_the_reference_matches_arithmetic():
    """The highest demand, 20, needs a capacity of 15. Four rows then need the backup."""
    backup = 0.033 * 5.0 + 0.024 * 3.7 + 0.087 * 2.2 + 0.042 * 0.8
    assert solved_optimum(PLAIN).high == pytest.approx(15 + 3 * backup, rel=1e-5)


def test_the_reference_finds_contradictory_limits_infeasible():
    assert solved_optimum(replace(PLAIN, criteria_names=("mean", "cvar"))).low == np.inf


@pytest.mark.parametrize("input_name", INPUTS)
@pytest.mark.parametrize("name", BINDING)
def test_each_criterion_changes_the_optimum(name, input_name):
    plain = replace(PLAIN, input_name=input_name)
    with_it = replace(plain, criteria_names=(name,))
    assert solved_optimum(with_it).high != pytest.approx(solved_optimum(plain).high, rel=0.02)


@pytest.fixture(scope="module")
def plain():
    return Trial(PLAIN)


@pytest.mark.parametrize("name", BINDING)
def test_a_solution_found_without_a_criterion_is_rejected(plain, name):
    case = replace(PLAIN, criteria_names=(name,))
    assert list(judging.solution_faults(case, plain.solution, solved_optimum(case)))


def test_a_dear_design_that_is_called_global_is_a_false_proof(plain):
    cheaper = solved_optimum(replace(PLAIN, criteria_names=("operable",)))
    faults = judging.solution_faults(PLAIN, plain.solution, cheaper)
    assert {fault.kind for fault in faults} == {Kind.SUBOPTIMAL, Kind.FALSE_PROOF}


def test_a_false_verdict_is_unsound(plain):
    """The true validation of one design is held against a smaller plant."""
    operation = judging.operated(PLAIN, plain.solution, PLAIN.true_days())
    assert not list(judging.validation_faults(PLAIN, plain.validation, operation))

    smaller = SimpleNamespace(design={"size": 14.0}, operate=plain.solution.operate)
    operation = judging.operated(PLAIN, smaller, PLAIN.true_days())
    operation = replace(operation, operable=operation.can_run_at(operation.days.demand))
    faults = list(judging.validation_faults(PLAIN, plain.validation, operation))
    assert any("is called met" in fault.text for fault in faults)
    assert {fault.kind for fault in faults} == {Kind.UNSOUND}


@pytest.mark.parametrize(
    "cell",
    [
        # A first start ends with the control at its upper bound throughout.
        "spread/convex/continuous/linear/solve",
        # A spread ties the rows' binaries together.
        "spread+chance/integer-design/table/constant/solve",
        # A way of operating that was not tried has an infinite miss.
        "chance+operable/integer-operation/table/linear/optimality_gap",
        # The optimum lies on a kink of the law's clip.
        "quantile+slack-chance/integer-design/table/linear/solve",
        # A search over integers can lose the law when its clip is sharpened.
        "loss+slack-chance/integer-design/table/linear/solve",
        # A violation at a worst point, which has no weight, must count as much as any other.
        "flexible+risk/integer-design/continuous/linear/solve",
        # The law of a given design must not save by stopping the plant.
        "mean+slack-chance/convex/continuous/linear/evaluate",
        # No law can keep the Chance at every point, and the start must still keep the spread.
        "spread+slack-chance/linear/discrete/linear/evaluate",
        # With the design fixed, a setpoint that starts on its bound may never leave it.
        "slack-chance+risk/two-valleys/continuous/constant/optimality_gap",
        # The backup rests on its bound at most points, which must not flatten the law's start.
        "risk/disjunctive/continuous/linear/solve",
        # It is cheapest to fall just short of an expensive row.
        "loss+operable/linear/table/free/solve",
        # Operation responds only to a narrow range of prices on the mean.
        "mean+chance/linear/continuous/free/solve",
        # The law leaves a pocket that ends just inside the box.
        "operable+flexible/linear/continuous/linear/solve",
        # The relaxed optimum saturates the law, which the best whole number needs.
        "spread+chance/integer-design/continuous/linear/solve",
        # The local solve that gives SCIP's optimum its multipliers can stray to a dearer one.
        "chance+slack-chance/superstructure/discrete/linear/prove",
        # The exact clip just misses a limit that binds, so the law has to move.
        "spread+chance/flowsheet/table/linear/solve",
        # The best whole number leaves a row on the very edge, where a surrogate cannot operate it.
        "none/integer-design/table/free/simulate",
        # A backup that is never used does not make its switch a huge M.
        "quantile+chance/integer-operation/table/constant/prove",
        # The cheaper technology is two steps away: one binary goes up as the other goes down.
        "chance+operable/superstructure/continuous/free/solve",
        # The cheaper technology's own search ends in a worse valley than the dearer one's.
        "loss+operable/superstructure/discrete/free/solve",
        # With every row, the limit is out of reach, and no convex problem can choose among them.
        "cvar+operable/superstructure/table/constant/solve",
        # A binary for each of the rule's points serves where operation has integers.
        "mean+operable/integer-operation/continuous/free/solve",
    ],
)
def test_a_hard_cell_is_right(cell):
    outcome = run(Cell.parse(cell))
    assert outcome.status in (Status.RIGHT, Status.REFUSED), str(outcome)
