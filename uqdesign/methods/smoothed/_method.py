"""Designs for limits on a probability, by a search on smoothed figures at a few thousand points.

Those figures are rough, so back-off runs each design's real policy at many more points, and
corrects the limits by what that shows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import (
    Limit,
    Scale,
    Weighted,
    operability_limit,
    probabilities_among,
    stated_operability,
)
from uqdesign.methods._method import (
    DEFAULT_TOLERANCE,
    Candidate,
    Ladder,
    Method,
    Options,
    Round,
    Standing,
)
from uqdesign.methods._rules import FEWEST_POINTS, GROWTH, growing_sizes
from uqdesign.methods.smoothed._descent import Found
from uqdesign.methods.smoothed._importance_points import importance_points
from uqdesign.methods.smoothed._search import DesignSearch
from uqdesign.methods.smoothed._start import Start, start_of
from uqdesign.methods.smoothed._trial import Trial
from uqdesign.methods.smoothed._trials import Trials
from uqdesign.model import Values, names_of
from uqdesign.operation import Operator, operating_model
from uqdesign.problem import (
    OPERATED,
    IntegrationCheck,
    LimitRecord,
    Solution,
    SolveRecord,
    Task,
    assemble,
)
from uqdesign.responses import Failures
from uqdesign.rules import Cubature, Points, Rule, WideSobol, points_of
from uqdesign.support import (
    OutOfTimeError,
    overtime,
    power_of_two_within,
    stage,
    warn,
    within_share,
)
from uqdesign.uncertainty import samples_that_fit


class _Sizes(NamedTuple):
    """How many points there are to search on, to report on and to check on."""

    search: int
    report: int
    check: int


# Where samples are fast.
_MOST = _Sizes(4096, 16_384, 2**17)
# However slow they are.
_FEWEST = _Sizes(256, 512, 2048)
# Between those, each set of points is to take this many microseconds, by the estimated cost.
# Where importance sampling checks every limit, the check takes only as long as the report.
_WORK = _Sizes(150_000, 200_000, 1_000_000)
# The bounds of a search over whole numbers are found on this many times fewer points.
_ROUGHER = 8
# Where no Operable says otherwise, the model's constraints hold with this probability.
_IMPLIED_OPERABILITY = 1 - 1e-4
# The search gets points of its own for a failure if it expects to see fewer than this.
_RESOLVED_FAILURES = 30
# It also does if the logarithm of a failure's probability is off by more than this.
_FAR_OFF = 0.4
# After this many rounds its points stay, so that the corrections can converge.
_ADAPTING_ROUNDS = 4
# Of the time that is left, for one search. The rest is for checking its design.
_SEARCH_SHARE = 0.8
# No integration error is claimed to be smaller, since it is found from one comparison.
_LEAST_ERROR = 1e-4
_NO_PROOF = (
    "The search for a probability on distributions is local, and cannot give optimality='global'. "
    "For a proof on a sample of them, pass a rule of 16 to 500 points, such as Sobol(64)."
)


class SmoothedProbability(Method):
    approximate = True

    def __init__(self, task: Task, options: Options) -> None:
        super().__init__(task, options)
        self._search: DesignSearch | None = None
        self._found: dict[Solution, Found] = {}
        self._failures_of: dict[Rule, list[tuple[Failures, float]]] = {}

    def refusal(self) -> str | None:
        rule, max_points = self.options.rule, self.options.max_points
        if self.task.given:
            return None
        if self.options.proves:
            return _NO_PROOF
        if rule is None:
            too_few = max_points is not None and max_points < FEWEST_POINTS
            return f"{max_points} points cannot count a probability." if too_few else None
        if isinstance(rule, Cubature) or len(self.task.points(rule)) < FEWEST_POINTS:
            return f"{rule!r} cannot count a probability. Leave the rule out, or use Sobol(4096)."
        return None

    @cached_property
    def limits(self) -> list[Limit]:
        """With one on operability, unless the user's is at least as strict."""
        limits = super().limits
        stated = stated_operability(limits)
        operability = self.options.operability
        if operability is None and stated is None:
            operability = _IMPLIED_OPERABILITY
            if self.options.rule is not None:
                # On a user's rule, that is to say at every point.
                weights = self.task.points(self.options.rule).weights
                operability = 1 - weights[weights > 0].min() / 2
        if operability and operability > (stated or 0.0):
            return [*limits, operability_limit(operability)]
        return limits

    def ladder(self) -> Ladder:
        """A search on more points takes much longer, so it is made only for a stated tolerance."""
        most = min(self.options.max_points or _MOST.report, self._most_points)
        sizes = growing_sizes(self._sizes.search, most)
        rules = [WideSobol(size, self.options.seed) for size in sizes]
        return Ladder(rules, self.options.tolerance, most)

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        if self._search is None:
            self._warn_of_too_few(rule, len(points))
            self._search = self._first_search(points)
        with stage("Designing for probabilities"), within_share(_SEARCH_SHARE):
            found = self._search.best(limits, points, self._fewer_points(points))
        trial = found.trial
        draft = self._assembled(trial, limits, rule, points, trial.free_operation)
        self._found[draft] = found
        reached, binds = trial.figures.reached.tolist(), trial.figures.binds.tolist()
        rows = zip(limits, reached, binds, self._search.trials.scales, strict=True)
        return Candidate(
            draft,
            [Standing(*row) for row in rows],
            feasible=trial.is_feasible,
            cut_short=found.cut_short,
            notes=found.notes,
        )

    def checking_points(self, candidate: Candidate) -> Points:
        rule = self.options.rule
        if rule is None:
            growth = self._sizes.check // self._sizes.search
            size = max(growth * self._search_size(candidate), self._sizes.check)
            rule = WideSobol(min(size, self._most_points), self.options.seed + 2)
        return points_of(rule, self.task.inputs)

    def adapted_points(self, candidate: Candidate, rounds: Sequence[Round]) -> Points | None:
        """With more where a rare failure was found, if the search's own have missed it."""
        count = self._search_size(candidate)
        failures = []
        needed = False
        for k, limit in probabilities_among(self.limits).items():
            estimate = rounds[-1].estimates[k]
            if estimate.failures and estimate.failures.regions:
                failures.append((estimate.failures, limit.allowed))
                matters = estimate.excess > 0 or candidate.standings[k].binds
                needed |= matters and abs(estimate.excess) > max(_FAR_OFF, estimate.tolerance)
                needed |= len(rounds) == 1 and limit.allowed * count < _RESOLVED_FAILURES
        if not needed or len(rounds) > _ADAPTING_ROUNDS:
            return None
        self._failures_of[candidate.draft.rule] = failures
        return self._with_importance_points(candidate, count, self.options.seed)

    def reported(self, candidate: Candidate) -> Candidate:
        """With the limits' prices, and with what the real policy does at the points to report."""
        draft = candidate.draft
        assert self._search is not None, "A candidate comes from the search."
        found = self._found[draft]
        trial = found.trial
        limits = [standing.imposed for standing in candidate.standings]
        try:
            with overtime():
                prices = self._search.prices(found)
                rule, points = self._points_to_report(candidate)
                names = names_of(self.task.model.recourse)
                operation = draft.operating_policy.run(points.values.to_numpy(), names)
        except OutOfTimeError:
            note = (
                "The time limit passed before the limits were priced, or the policy was run at "
                "the points. The objective and the tables are the search's own estimates."
            )
            draft = self._assembled(trial, limits, draft.rule, draft.points, trial.chosen_operation)
            return replace(candidate, draft=draft, cut_short=True, notes=(*candidate.notes, note))
        values = dict(zip(names, operation.values, strict=False))
        values[OPERATED] = operation.operated.astype(float)
        draft = self._assembled(trial, limits, rule, points, values, prices)
        return replace(candidate, draft=draft, check=self._check(candidate, draft))

    @cached_property
    def _start(self) -> Start:
        return start_of(self.task, super().limits, self.options.seed)

    @property
    def _first_design(self) -> dict[str, float]:
        return {v.name: float(self._start.values[v.name]) for v in self.task.model.first_stage}

    @cached_property
    def _sizes(self) -> _Sizes:
        model = operating_model(self.task.model, self._first_design)
        microseconds = Operator(model, self.task.solver, self._start.values).microseconds
        is_all_rare = all(limit.allowed < self.options.rare for limit in self.limits)
        work = _WORK._replace(check=_WORK.report) if is_all_rare else _WORK
        affordable = np.clip(np.array(work) / microseconds, _FEWEST, _MOST)
        return _Sizes(*(power_of_two_within(int(size)) for size in affordable))

    @property
    def _most_points(self) -> int:
        return power_of_two_within(samples_that_fit(self.task.inputs))

    def _search_size(self, candidate: Candidate) -> int:
        """Before any importance points or worst points were added."""
        rule = candidate.draft.rule
        return rule.n if isinstance(rule, WideSobol) else len(candidate.draft.points)

    def _first_search(self, points: Points) -> DesignSearch:
        start = self._start
        with overtime():
            trials = Trials(start.model, self.task.solver, super().limits, start.values, points)
        # The implied limit on operability has no output to scale.
        trials.scales += [Scale(1.0, 1.0, 1.0)] * (len(self.limits) - len(trials.scales))
        return DesignSearch(trials, start.position(trials, self.limits))

    def _fewer_points(self, points: Points) -> Points:
        """For rough bounds. A user's own rule is kept to."""
        if self.options.rule is not None or not self.task.model.has_integers:
            return points
        size = max(self._sizes.search // _ROUGHER, _FEWEST.search)
        fewer = self.task.points(WideSobol(size, self.options.seed))
        required = points.values.to_numpy()[points.is_required]
        return fewer.with_weightless(required) if len(required) else fewer

    def _warn_of_too_few(self, rule: Rule, count: int) -> None:
        allowed = min((limit.allowed for limit in self.task.limits), default=1.0)
        if self.options.rule is not None and not self.task.given and 0 < count * allowed < 1:
            warn(
                f"The {count:,} points of {rule!r} cannot resolve a probability of {allowed:.2g}, "
                "so the design may miss it. Leave the rule out."
            )

    def _with_importance_points(self, candidate: Candidate, ordinary: int, seed: int) -> Points:
        failures = self._failures_of[candidate.draft.rule]
        each = self._search_size(candidate) // 2
        total = ordinary + each * len(failures)
        share = min((self.options.max_points or total) / total, 1.0)
        counts = int(share * ordinary), int(share * each)
        return importance_points(self.task.inputs, *counts, failures, seed)

    def _points_to_report(self, candidate: Candidate) -> tuple[Rule, Points]:
        """The user's or, by default, more than were searched on, and independent of them."""
        options = self.options
        if options.rule is not None:
            return options.rule, points_of(options.rule, self.task.inputs)
        growth = min(self._sizes.report // self._sizes.search, GROWTH)
        most = power_of_two_within(min(options.max_points or self._most_points, self._most_points))
        rule = WideSobol(min(growth * self._search_size(candidate), most), options.seed + 1)
        if candidate.draft.rule in self._failures_of:
            return rule, self._with_importance_points(candidate, rule.n, options.seed + 1)
        return rule, points_of(rule, self.task.inputs)

    def _check(self, candidate: Candidate, draft: Solution) -> IntegrationCheck | None:
        """The reported objective against that on back-off's points."""
        chosen = candidate.back_off.chosen if candidate.back_off else None
        if chosen is None or self.options.rule is not None or not math.isfinite(draft.objective):
            return None
        difference = abs(draft.objective - chosen.objective) / (abs(draft.objective) or 1.0)
        return IntegrationCheck(max(2 * difference, _LEAST_ERROR), DEFAULT_TOLERANCE, "")

    def _assembled(
        self,
        trial: Trial,
        imposed: Sequence[Limit],
        rule: Rule,
        points: Points,
        operation: Values,
        prices: Sequence[float] | None = None,
    ) -> Solution:
        """The trial's design, with this operation at these points."""
        task, model = self.task, self.task.model
        assert self._search is not None, "A trial comes from the search."
        trials = self._search.trials
        kept = [*names_of(model.recourse), OPERATED]
        values = trial.design | {name: operation[name] for name in kept if name in operation}
        everything = model.completed(values | model.parameter_values(points.values.to_numpy()))
        operated = np.asarray(values.get(OPERATED, 1.0)) > 0
        limit_records = []
        for k, limit in enumerate(task.limits):
            outputs = model.output_at(limit.output, everything, len(points))
            at_points = Weighted(np.where(operated, outputs, np.nan), points.weights)
            size = trials.scales[k].size
            stated = limit.as_stated(imposed[k], prices[k] if prices else 0.0, at_points, size)
            limit_records.append(LimitRecord(stated.bound, stated.price, size, True, stated.z))
        record = SolveRecord(
            values=values,
            fix=task.fix,
            limits=tuple(limit_records),
            lagrangian_terms=trial.lagrangian_terms,
            solver="a search over the design",
            compliance=trials.compliance(trial),
        )
        return assemble(task, rule, points, record)
