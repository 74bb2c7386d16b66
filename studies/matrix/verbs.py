"""One check for each verb. It takes a `Trial`, and yields what is wrong."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)

import uqdesign as uq
from uqdesign.postoptimal.studies._comparison import _reference_rules

from . import judging
from .cases import RULE_POINTS, SLOW_SLICES, Case
from .criteria import feasibility
from .inputs import Days
from .judging import SEARCHED, SOLVED, Fault, Faults, Kind
from .plant import PLOT
from .reference import EXACTLY, Optimum, optimum
from .simulator import as_simulator

# Seconds for one solve or calibration, so that a cell that hangs ends as a wrong one.
TIME_LIMIT = 120
# A proof that needs longer must end with a bound.
SIMULATOR_RUNS = 60
SIMULATED = 0.03
PROOF_SECONDS = 10
# Enough to show the default feasibility of 0.999.
SAMPLES = 5000
# Enough for a calibration's margins to cost a few per cent.
CALIBRATION_SAMPLES = 20_000
# Where each takes a solver call: enough for 20 in a CVaR's tail, and for this feasibility.
SLOW_CALIBRATION_SAMPLES = 200
SLOW_FEASIBILITY = 0.9
# Calibration aims up to seven standard errors inside a limit, which is under four half-widths.
MARGIN_IN_HALF_WIDTHS = 4.0
# The manual allows a design from moving the limits to be "some per cent dearer".
CALIBRATED = 0.05
# A capacity that meets some criteria and misses others, and one that the plot does not hold.
GIVEN_CAPACITY = 16.5
OVERSIZE_CAPACITY = 19.5
# A plot too small for the highest demand, unless a probability excuses it.
SMALL_PLOT = 13.5
# The points of a study's own solves. They miss the top 3 % of a continuous demand at most.
STUDY_POINTS = 32
# What missing those demands can take off the cost, where a constant backup has to cover them.
STUDY_SAMPLING = 0.15
# A range whose index is between 1 and 4 for every design.
RANGE = (8.0, 11.0, 14.0)
# The scan for the true index goes in such steps, and well past all that a plant can cover.
INDEX_STEP = 1e-4
LARGEST_INDEX = 8.0
# A reserve that most designs fall below on some days, and that is at no step of an input.
LOW_RESERVE = -0.77
# The budget for a probability of failure: fast, and where each sample takes a solver call.
FAILURE_SAMPLES = 2000
SLOW_FAILURE_SAMPLES = 200
# The rows of a long history, and the least confidence in a verdict that it may then leave.
HISTORY, LEAST_SURE = 5000, 0.1


class Trial:
    """A case, with the work that its verbs share."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.problem = case.problem()
        self.was_warned = False

    @cached_property
    def best(self) -> Optimum:
        return solved_optimum(self.case)

    @cached_property
    def _solved(self) -> Any:
        """The solution or the error, so that a solve that fails is not repeated either."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", uq.UqDesignWarning)
            try:
                solution = uq.solve(self.problem, self.case.rule, time_limit=TIME_LIMIT)
            except Exception as error:
                return error
        self.was_warned = any(warning.category is uq.UqDesignWarning for warning in caught)
        return solution

    @property
    def solution(self) -> Any:
        if isinstance(self._solved, Exception):
            raise self._solved
        return self._solved

    @cached_property
    def validation(self) -> Any:
        return _validate(self.case, self.solution)


def solved_optimum(case: Case, capacity: float | None = None) -> Optimum:
    """What `solve` should find."""
    return optimum(case, case.solved_days(), case.solved_limits() + case.hard_limits(), capacity)


def _true_optimum(case: Case, capacity: float | None = None) -> Optimum:
    """What `solve` should find with endless points."""
    return optimum(case, case.true_days(), case.solved_limits() + case.hard_limits(), capacity)


def _validate(case: Case, solution: Any) -> Any:
    if case.input.is_table:
        return uq.validate(solution)
    return uq.validate(solution, samples=SLOW_SLICES if case.is_slow else SAMPLES)


def check_solve(trial: Trial) -> Faults:
    case, solution = trial.case, trial.solution
    yield from judging.solution_faults(case, solution, trial.best)
    if trial.was_warned or case.is_searched:
        return
    # Unless it was warned of, the policy does at the solved points what the solution says.
    replay = judging.operated(case, solution, case.solved_days().merged())
    cost = case.model.as_cost(solution.objective)
    true_cost = float(case.cost(replay))
    yield from judging.figure_faults("the policy's cost", cost, true_cost, SEARCHED * cost)


def check_prove(trial: Trial) -> Faults:
    """It ends with a proof or a bound, and neither may be false."""
    case = trial.case
    try:
        solution = uq.solve(trial.problem, case.rule, optimality="global", time_limit=PROOF_SECONDS)
    except uq.SolveError as error:
        if "time limit passed" not in str(error):
            raise
        # A slow machine may need longer than that for its first design.
        solution = uq.solve(trial.problem, case.rule, optimality="global", time_limit=TIME_LIMIT)
    if solution.optimality == "local" or (solution.bound is None and not case.signals):
        yield Fault(Kind.UNSOUND, f"a proof ended as {solution.optimality}, with no bound")
    yield from judging.solution_faults(case, solution, trial.best)


def check_validate(trial: Trial) -> Faults:
    case = trial.case
    operation = judging.operated(case, trial.solution, case.affordable_days())
    yield from judging.validation_faults(case, trial.validation, operation)


def check_calibrate(trial: Trial) -> Faults:
    """It passes, truly, and costs no more than the optimum with the margins that it needs."""
    case = trial.case
    samples, min_feasibility = None, None
    if not case.input.is_table:
        samples = SLOW_CALIBRATION_SAMPLES if case.is_slow else CALIBRATION_SAMPLES
        min_feasibility = SLOW_FEASIBILITY if case.is_slow and not case.stops else None
    days = case.true_days()
    try:
        result = uq.calibrate(
            trial.problem,
            case.rule,
            samples=samples,
            min_feasibility=min_feasibility,
            time_limit=TIME_LIMIT,
        )
    except uq.InfeasibleError as error:
        best = optimum(case, days, case.validated_limits() + case.hard_limits())
        yield from judging.infeasibility_faults(error, best)
        return

    validation = result.validation
    operation = judging.operated(case, result.solution, case.affordable_days())
    yield from judging.design_faults(case, judging.capacity_of(case, result.solution))
    yield from judging.validation_faults(case, validation, operation, min_feasibility)

    with_margins = []
    for limit in case.validated_limits():
        row = judging.row_of(validation, limit)
        half_width = 0.0 if row["method"] == "search" else (row["high"] - row["low"]) / 2
        with_margins.append(limit.tightened(MARGIN_IN_HALF_WIDTHS * half_width))
    safe_cost = optimum(case, days, with_margins + case.hard_limits()).high
    if validation.passed:
        cost = float(case.cost(operation))
        yield from judging.cost_faults("the design", cost, Optimum(-np.inf, safe_cost), CALIBRATED)
    elif np.isfinite(safe_cost):
        verdicts = validation.criteria["verdict"]
        unmet = verdicts[verdicts != "met"].to_dict()
        yield Fault(Kind.MISSED_LIMIT, f"it ends with {unmet}, and {safe_cost:.6g} would pass")


def _as_admitted(missed_limits: Faults, solution: Any) -> Faults:
    """The same faults, marked if the solution owns up to a miss."""
    admits = any("is missed" in note for note in solution.notes)
    for fault in missed_limits:
        yield Fault(fault.kind, fault.text + admits * ", as the solution says")


def _evaluation_faults(trial: Trial, capacity: float) -> Faults:
    case = trial.case
    try:
        solution = uq.evaluate(trial.problem, case.model.design_for(capacity), case.rule)
    except uq.InfeasibleError as error:
        yield Fault(Kind.UNSOUND, f"a given design is refused: {error}")
        return
    yield from judging.figure_faults(
        "the capacity", judging.capacity_of(case, solution), capacity, EXACTLY
    )
    truth = judging.operated(case, solution, case.affordable_days())
    yield from judging.validation_faults(case, _validate(case, solution), truth)

    tolerance = judging.tolerance_of(case)
    plan = judging.planned(case, solution)
    cost = case.model.as_cost(solution.objective)
    yield from judging.own_cost_faults(case, cost, plan, tolerance)
    limits = case.validated_limits() + case.hard_limits()
    best = optimum(case, plan.days, limits, capacity)
    true_best = optimum(case, case.true_days(), limits, capacity)
    if capacity <= case.plot and np.isfinite(best.high) and np.isfinite(true_best.high):
        # The design can keep every limit, so its best policy does.
        yield from _as_admitted(judging.limit_faults(plan, limits, tolerance), solution)
        yield from judging.cost_faults("the policy", cost, best, tolerance)


def check_evaluate(trial: Trial) -> Faults:
    yield from _evaluation_faults(trial, GIVEN_CAPACITY)


def check_evaluate_oversize(trial: Trial) -> Faults:
    yield from _evaluation_faults(trial, OVERSIZE_CAPACITY)


def _solver_for(model: Any) -> str | None:
    """None for a nonlinear model with integers, which neither solver takes."""
    rows = model.component_data_objects(pyo.Constraint, active=True)
    expressions = [model.objective.expr, *(row.body for row in rows)]
    if all(expression.polynomial_degree() in (0, 1) for expression in expressions):
        return "highs"
    variables = model.component_data_objects(pyo.Var)
    return "pounce" if all(variable.is_continuous() for variable in variables) else None


def check_formulate(trial: Trial) -> Faults:
    case = trial.case
    # A search chooses points of its own, which a single-level model cannot.
    rule = None if case.input.is_table else uq.Sobol(RULE_POINTS)
    model = uq.formulate(trial.problem, rule)
    best = optimum(case, case.days_of(rule), case.solved_limits() + case.hard_limits())
    solver = _solver_for(model)
    if solver is None:
        return
    options = {"mip_rel_gap": 1e-9} if solver == "highs" else {}
    result = pyo.SolverFactory(solver).solve(model, options=options, load_solutions=False)
    if not pyo.check_optimal_termination(result):
        yield from judging.infeasibility_faults(result.solver.termination_condition, best)
        return
    model.solutions.load_from(result)
    yield from judging.design_faults(case, case.model.unit * pyo.value(model.design["size"]))
    cost = case.model.as_cost(pyo.value(model.objective))
    yield from judging.cost_faults("its optimum", cost, best, SOLVED)


def check_save(trial: Trial) -> Faults:
    """What is loaded is what was saved, which `solve` and `validate` check against the truth."""
    case, saved = trial.case, trial.solution
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "solution.json")
        saved.save(path)
        loaded = uq.load(path, case.problem())
    allowance = EXACTLY * abs(saved.objective)
    yield from judging.figure_faults("the objective", loaded.objective, saved.objective, allowance)
    if (loaded.optimality, loaded.bound is None) != (saved.optimality, saved.bound is None):
        yield Fault(Kind.UNSOUND, f"{saved.optimality} is loaded as {loaded.optimality}")
    days = case.input.truth(SLOW_SLICES)
    before, after = judging.operated(case, saved, days), judging.operated(case, loaded, days)
    yield from judging.operation_faults(case, after)
    if not np.allclose(before.backup, after.backup, atol=SOLVED):
        yield Fault(Kind.UNSOUND, "the loaded solution operates differently")
    verdicts = _validate(case, loaded).criteria["verdict"]
    if not verdicts.equals(trial.validation.criteria["verdict"]):
        yield Fault(Kind.UNSOUND, "the loaded solution gets other verdicts")


def check_sweep(trial: Trial) -> Faults:
    cases = {plot: replace(trial.case, plot=plot) for plot in (SMALL_PLOT, PLOT)}
    result = uq.sweep(lambda plot: cases[plot].problem(), list(cases), trial.case.rule)
    rows = result.table.to_dict("records")
    for case, row, solution in zip(cases.values(), rows, result.solutions, strict=True):
        best = solved_optimum(case)
        words = " ".join(value for value in row.values() if isinstance(value, str))
        said = f"on a plot of {case.plot:g}, {words}"
        if solution is not None:
            yield from judging.solution_faults(case, solution, best)
        elif "infeasible" in row["status"]:
            yield from judging.infeasibility_faults(said, best)
        else:
            yield Fault(Kind.UNSOUND, said)


def _study_tolerance(case: Case) -> float:
    """For an optimum that a study finds on points of its own."""
    return STUDY_SAMPLING if case.input.continuous else judging.tolerance_of(case)


def check_compare_rules(trial: Trial) -> Faults:
    case = trial.case
    rule = uq.AllScenarios() if case.input.is_table else uq.Sobol(RULE_POINTS)
    try:
        result = uq.compare_rules(
            trial.problem, [rule], replicates=1, reference_points=STUDY_POINTS
        )
    except uq.InfeasibleError as error:
        # The reference's rules have other points than the case's own, and one may be too hard.
        references = _reference_rules(case.input.uncertainty, STUDY_POINTS, 0)[0]
        limits = case.solved_limits() + case.hard_limits()
        optima = [optimum(case, case.days_of(each), limits) for each in references]
        yield from judging.infeasibility_faults(error, max(optima, key=lambda each: each.high))
        return
    reference = result.reference.loc["objective", "value"]
    tolerance = _study_tolerance(case)
    cost = case.model.as_cost(reference)
    yield from judging.cost_faults("the reference", cost, _true_optimum(case), tolerance)
    if not case.input.continuous:
        # The rule is exact for these inputs.
        error = result.table["objective_error"].iloc[0]
        yield from judging.figure_faults("an exact rule's error", error, 0.0, 2 * tolerance)


def _cost_with_foresight(case: Case) -> float:
    """Of building anew for each day."""
    days = case.solved_days().merged()
    costs = [
        optimum(case, Days(np.array([demand]), np.ones(1)), [feasibility(1.0)]).high
        for demand in days.demand
    ]
    return float(days.weights @ costs)


def check_value_of_information(trial: Trial) -> Faults:
    case = trial.case
    setpoints = [] if case.has_law else ["backup"]
    ties_days_together = any(criterion.limit or criterion.risk for criterion in case.criteria)
    is_plain = not ties_days_together and not case.has_law
    learn = ["demand"] if is_plain and case.input.is_table else []
    result = uq.value_of_information(trial.problem, case.rule, setpoints=setpoints, learn=learn)
    yield from judging.solution_faults(case, result.solution, trial.best)
    tolerance = judging.tolerance_of(case)
    cost = case.model.as_cost(result.solution.objective)

    if case.has_law:
        informed = solved_optimum(replace(case, law_name="free"))
        yield from judging.cost_faults("no law", cost - result.law_price, informed, tolerance)
    else:
        fixed = solved_optimum(replace(case, law_name="constant"))
        if np.isfinite(result.setpoint_price):
            fixed_cost = cost + result.setpoint_price
            yield from judging.cost_faults("a fixed setpoint", fixed_cost, fixed, tolerance)
        else:
            yield from judging.infeasibility_faults("a fixed setpoint", fixed)

    if is_plain:
        evpi = cost - _cost_with_foresight(case)
        yield from judging.figure_faults("the EVPI", result.evpi, evpi, tolerance * cost)
        for worth in result.experiments:
            yield from judging.figure_faults("learning it all", worth, evpi, tolerance * cost)
    if result.vss < -tolerance * cost:
        yield Fault(Kind.SUBOPTIMAL, f"the nominal design is better, by {-result.vss:.6g}")


def check_optimality_gap(trial: Trial) -> Faults:
    """Of a design that fills the plot, so that there is a gap to find."""
    case = trial.case
    try:
        solution = uq.solve(trial.problem, case.rule, fix=case.model.design_for(PLOT))
    except uq.InfeasibleError as error:
        yield from judging.infeasibility_faults(error, solved_optimum(case, PLOT))
        return
    if case.input.is_table:
        gap = uq.optimality_gap(solution)
    else:
        gap = uq.optimality_gap(solution, replications=3, points=STUDY_POINTS)
    cost = float(case.cost(judging.operated(case, solution, case.affordable_days())))
    best = _true_optimum(case)
    allowance = _study_tolerance(case) * cost
    if gap.high < cost - best.high - allowance:
        text = f"the gap is at most {gap.high:.6g}, but {cost - best.high:.6g} can be saved"
        yield Fault(Kind.SUBOPTIMAL, text)
    if not gap.value <= max(cost - best.low, 0) + allowance:
        text = f"the gap is {gap.value:.6g}, but at most {cost - best.low:.6g} can be saved"
        yield Fault(Kind.UNSOUND, text)


def check_flexibility(trial: Trial) -> Faults:
    _, nominal, high = RANGE
    found = uq.flexibility(trial.solution, {"demand": RANGE})
    # Only a high demand can stop the plant.
    indices = np.arange(0, LARGEST_INDEX, INDEX_STEP)
    plan = judging.planned(trial.case, trial.solution)
    stops = ~plan.can_run_at(nominal + indices * (high - nominal))
    index = float(indices[stops.argmax()]) if stops.any() else np.inf
    yield from judging.figure_faults("the index", found.index, index, 10 * INDEX_STEP)


def check_failure_probability(trial: Trial) -> Faults:
    case, solution = trial.case, trial.solution
    days = case.true_days()
    stops = ~judging.planned(case, solution).can_run_at(days.demand)
    is_low = judging.capacity_of(case, solution) - days.demand < LOW_RESERVE
    samples = SLOW_FAILURE_SAMPLES if case.is_slow else FAILURE_SAMPLES
    allowance = days.resolution + EXACTLY

    stopping = uq.failure_probability(solution, samples=samples)
    yield from judging.estimate_faults("stopping", stopping, stops @ days.weights, allowance)
    low = uq.failure_probability(solution, "reserve", below=LOW_RESERVE, samples=samples)
    truth = (stops | is_low) @ days.weights
    yield from judging.estimate_faults("a low reserve", low, truth, allowance)


def check_report(trial: Trial) -> Faults:
    solution, validation = trial.solution, trial.validation
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        uq.write_report(path, solution, validation)
        page = path.read_text(encoding="utf-8")
    for verdict in set(validation.criteria["verdict"]):
        if verdict not in page:
            yield Fault(Kind.UNSOUND, f"the report lacks the verdict '{verdict}'")
    for name, text in {"report": page, "printed validation": str(validation)}.items():
        says_passed = "PASSED" in text.replace("NOT PASSED", "")
        if says_passed != validation.passed:
            yield Fault(Kind.UNSOUND, f"the {name} disagrees with passed={validation.passed}")
    for result in (solution, validation):
        if not uq.plot(result).axes:
            yield Fault(Kind.UNSOUND, f"the plot of a {type(result).__name__} is empty")


def check_simulate(trial: Trial) -> Faults:
    """Through the twin as a black box: its verdicts are true, and its design nearly the best."""
    case = trial.case
    best = optimum(case, case.true_days(), case.validated_limits() + case.hard_limits())
    try:
        solution = uq.solve(as_simulator(case), runs=SIMULATOR_RUNS)
    except uq.InfeasibleError as error:
        yield from judging.infeasibility_faults(error, best)
        return
    operation = judging.operated(case, solution, case.true_days())
    yield from judging.design_faults(case, judging.capacity_of(case, solution))
    yield from judging.verdict_faults(case, uq.validate(solution), operation)
    missed = judging.limit_faults(operation, case.validated_limits(), SIMULATED)
    yield from _as_admitted(missed, solution)
    cost = float(case.cost(operation))
    yield from judging.cost_faults("the design", cost, Optimum(-np.inf, best.high), SIMULATED)


def check_stage(trial: Trial) -> Faults:
    """With one stage, which learns all and decides all, nothing may change."""
    case, plain = trial.case, trial.problem
    stages = [uq.Stage(learn=["demand"], decide=["backup"])]
    arguments = plain.model, plain.inputs, plain.design, plain.criteria, plain.outputs
    problem = uq.Problem(*arguments, controls=plain.controls, stages=stages)
    solution = uq.solve(problem, case.rule, time_limit=TIME_LIMIT)
    yield from judging.solution_faults(case, solution, trial.best)
    operation = judging.operated(case, solution, case.affordable_days())
    yield from judging.validation_faults(case, _validate(case, solution), operation)


def check_doubt(trial: Trial) -> Faults:
    """On a long history, the confidence sides with any verdict that is clear."""
    case, random = trial.case, np.random.default_rng(0)
    days = case.true_days()
    rows = pd.DataFrame({"demand": random.choice(days.demand, HISTORY, p=days.weights)})
    samples = SLOW_SLICES if case.is_slow else SAMPLES
    found = uq.validate(trial.solution, samples=samples, inputs=uq.Uncertainty.from_data(rows))
    for label, row in found.criteria.iterrows():
        sure = {"met": row["confidence"], "violated": 1 - row["confidence"]}.get(row["verdict"], 1)
        if not (0 <= row["confidence"] <= 1 and sure >= LEAST_SURE):
            text = f"{label} is {row['verdict']}, with a confidence of {row['confidence']:.2f}"
            yield Fault(Kind.UNSOUND, text)


def check_compare(trial: Trial) -> Faults:
    """Against a design that fills the plot, the paired difference is the true one."""
    case = trial.case
    candidates = {
        "best": trial.solution,
        "large": uq.evaluate(trial.problem, case.model.design_for(PLOT), case.rule),
    }
    samples = None if case.input.is_table else SLOW_SLICES if case.is_slow else SAMPLES
    found = uq.compare(candidates, samples=samples)
    operations = [judging.operated(case, x, case.affordable_days()) for x in candidates.values()]
    if all(operation.operable.all() for operation in operations) and not case.is_slow:
        best, large = (case.model.as_cost(float(case.cost(each))) for each in operations)
        row = found.table.loc["large"]
        ends = row[["difference", "difference_low", "difference_high"]]
        estimate = uq.Estimate(*ends)
        yield from judging.estimate_faults(
            "the difference", estimate, large - best, SEARCHED * abs(best)
        )


VERBS: dict[str, Callable[[Trial], Faults]] = {
    "solve": check_solve,
    "prove": check_prove,
    "validate": check_validate,
    "calibrate": check_calibrate,
    "evaluate": check_evaluate,
    "evaluate-oversize": check_evaluate_oversize,
    "formulate": check_formulate,
    "save": check_save,
    "sweep": check_sweep,
    "compare_rules": check_compare_rules,
    "value_of_information": check_value_of_information,
    "optimality_gap": check_optimality_gap,
    "flexibility": check_flexibility,
    "failure_probability": check_failure_probability,
    "report": check_report,
    "simulate": check_simulate,
    "stage": check_stage,
    "doubt": check_doubt,
    "compare": check_compare,
}
