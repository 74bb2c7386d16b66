"""From a finished study to a candidate: margins for the surrogate's errors, prices and tables."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from uqdesign.criteria import Limit, Scale, Weighted
from uqdesign.errors import InfeasibleError
from uqdesign.methods._method import Candidate, Standing
from uqdesign.methods.surrogate._next_runs import row_prices
from uqdesign.methods.surrogate._search import Descent, Peak
from uqdesign.methods.surrogate._study import Study
from uqdesign.model import Values, names_of
from uqdesign.problem import (
    OPERATED,
    Compliance,
    LimitRecord,
    SimulatedPlan,
    Solution,
    SolveRecord,
    Task,
    assemble,
)
from uqdesign.rules import Points, Rule
from uqdesign.simulators import Sample, SimulatorPolicy, shared_fit
from uqdesign.statistics import moments, quantile
from uqdesign.support import Array, on_small_matrices, plural, time_left

# A limit that the rule's own points miss gets a wider guard, up to this many times.
_TRIES = 4
# Of its margin's spread over the samples: the first such widening. Each is three times the last.
_FIRST_WIDENING = 4e-3
# Of a statistic's unit in one design: what calibration keeps for the validation's own error.
_FOR_VALIDATION = 0.04
# A table's row that is missed by a hair takes its whole probability, so it gets this many errors.
_ERRORS_ON_A_TABLE = 3
# Guards may cost this many times what their prices and the regret come to.
_MOST_FOR_GUARDS = 1.5
# A row that lies within this of its guard binds.
_BINDS = 2e-3
# A constraint on the design alone is kept by this, which is more than the descent's tolerance.
_ROUND_OFF = 1e-6
# The landscape has this many designs along each of one or two variables: without adapting
# controls, and with them.
_GRID = (31, 13)


class Delivery:
    """`stated` are the limits that the design must meet. The study may have aimed inside them."""

    def __init__(
        self, task: Task, study: Study, stated: Sequence[Limit], rule: Rule, points: Points
    ) -> None:
        self._task = task
        self._study = study
        self._forecaster = study.forecaster
        self._stated = stated
        self._rule = rule
        self._points = points
        self._sample = Sample(points.values.to_numpy(), points.weights)

    @on_small_matrices()
    def candidate(self, is_calibrating: bool) -> Candidate:
        task, peak = self._task, self._study.peak
        peak, guards = self._within_reason(peak, self._guards(is_calibrating))
        for attempt in range(_TRIES):
            peak = self._guarded(peak, guards) if attempt else peak
            draft, standings = self._draft(peak, guards)
            missed = [
                k
                for k, (limit, _, _, scale) in enumerate(standings)
                if limit.is_missed_at(draft.at_points(limit.output), scale)
            ]
            if self._is_too_often_inoperable(draft):
                missed.append(len(self._stated) - 1)
            if not missed or not len(peak.position) or not time_left():
                break
            for k in missed:
                guards[k + 1] = max(guards[k + 1], self._smoothing_error(peak, k))
                guards[k + 1] += _FIRST_WIDENING * 3**attempt * self._spread_of_row(peak, k)
        if not task.given:
            self._refuse_if_out_of_reach(peak, draft, missed)
        notes = tuple(self._notes(peak, guards))
        plan = replace(self._plan(peak), landscape=self._landscape(peak))
        draft = replace(draft, record=replace(draft.record, plan=plan))
        return Candidate(draft, standings, cut_short=not time_left(), notes=notes)

    def _guards(self, is_calibrating: bool) -> Array:
        """One error on each margin, or two to calibrate. Adapting controls keep their own."""
        peak, forecaster = self._study.peak, self._forecaster
        errors = _ERRORS_ON_A_TABLE if forecaster.is_on_a_table else 1 + is_calibrating
        guards = errors * forecaster.errors(peak.outlook, draws=16)[:, 0]
        for k in range(len(self._stated)):
            if k in forecaster.statistics:
                guards[k + 1] += is_calibrating * _FOR_VALIDATION * self._spread_of_row(peak, k)
            elif len(forecaster.emulator.adapting):
                guards[k + 1] = 0.0
        guards[0], guards[len(self._stated) + 1 :] = 0.0, _ROUND_OFF
        return guards

    def _within_reason(self, best: Peak, guards: Array) -> tuple[Peak, Array]:
        """The guarded peak. Guards shrink if they cost far more than their prices said.

        Past a cliff a margin levels off, and a guard would lead to a design that no run is near.
        """
        prices = row_prices(best, self._forecaster.emulator.cost_size)
        binds = np.r_[False, best.outlook.rows[1:, 0] < guards[1:]]
        worth = _MOST_FOR_GUARDS * (prices @ (guards * binds) + self._study.rounds[-1].regret)
        peak = self._guarded(best, guards)
        # An integer that has to move may cost any amount.
        may_shrink = guards.max() > _ROUND_OFF and not self._forecaster.coordinates.integers
        for _ in range(_TRIES * may_shrink):
            if peak.outlook.rows[0, 0] - best.outlook.rows[0, 0] <= worth:
                break
            guards = np.where(guards > _ROUND_OFF, guards / 2, guards)
            peak = self._guarded(best, guards)
        return peak, guards

    def _guarded(self, peak: Peak, guards: Array) -> Peak:
        """An integer may have to move, if the others cannot make room for the guards."""
        descent = Descent(self._forecaster, self._sample, guards, is_cautious=True)
        integers = self._forecaster.coordinates.integers
        found = descent.peak_from(peak.position, integers)
        if integers and (found.outlook.rows[1:, 0] < guards[1:] - _BINDS).any():
            found = min(found, descent.best_from(peak.position), key=lambda each: each.merit)
        return found

    def _smoothing_error(self, peak: Peak, k: int) -> float:
        rows, prediction, sample, _ = peak.outlook
        if k not in prediction.events:
            return 0.0
        allowed = max(self._forecaster.limits[k].allowed, _ROUND_OFF**2)
        return rows[k + 1, 0] - quantile(prediction.events[k].margins[0], allowed, sample.weights)

    def _spread_of_row(self, peak: Peak, k: int) -> float:
        forecaster, (_, prediction, sample, _) = self._forecaster, peak.outlook
        limit = forecaster.limits[k]
        if k in forecaster.statistics:
            values = forecaster.values_of(limit.output, prediction)[0]
            return limit.yardstick(moments(values, sample.weights).std) / forecaster.unit_of(limit)
        event = prediction.events.get(k)
        return moments(event.margins[0], sample.weights).std if event else 0.0

    def _draft(self, peak: Peak, guards: Array) -> tuple[Solution, list[Standing]]:
        task, model, forecaster = self._task, self._task.model, self._forecaster
        design = forecaster.coordinates.values(peak.position[None])[0]
        steered = zip(forecaster.terms, forecaster.steering(peak.position[None])[0], strict=True)
        terms = tuple(term.scaled(*steering.tolist()) for term, steering in steered)
        count = len(self._points)
        record = SolveRecord(
            values=design | {v.name: np.full(count, v.start) for v in model.recourse},
            fix=task.fix,
            limits=tuple(LimitRecord(limit.bound, 0.0, 1.0, True) for limit in task.limits),
            lagrangian_terms=terms,
            solver="a surrogate search",
            plan=self._plan(peak),
        )
        policy = assemble(task, self._rule, self._points, record).operating_policy
        assert isinstance(policy, SimulatorPolicy)
        values = self._at_points(policy) | design
        completed = model.completed(values)
        margins = [name for limit in self._stated for name in limit.margins(model)]
        sizes = {name: self._scale_of(name, completed).spread or 1.0 for name in margins}

        records, standings = [], []
        prices = self._prices(peak, guards)
        for k, limit in enumerate(task.limits):
            scale = self._scale_of(limit.output, completed)
            at = Weighted(model.output_at(limit.output, completed, count), self._points.weights)
            bound, z, price = limit.as_stated(forecaster.limits[k], prices[k], at, scale.size)
            records.append(LimitRecord(bound, price, scale.size, True, z))
            standings.append(Standing(self._stated[k], limit.counted_at(at), price > 0, scale))
        kept = {name: values[name] for name in [*design, *names_of(model.recourse), OPERATED]}
        compliance = Compliance({}, sizes, 0.0)
        record = replace(record, values=kept, limits=tuple(records), compliance=compliance)
        return assemble(task, self._rule, self._points, record), standings

    def _at_points(self, policy: SimulatorPolicy) -> Values:
        """Every output as predicted. Those that no criterion needs share one kernel."""
        runs, count = self._study.runs, len(self._points)
        prediction, values = policy.expected(self._sample.parameters)
        others = [name for name in policy.simulator.outputs if name not in values]
        if others:
            table = np.array([[run.outputs[name] for name in others] for run in runs.succeeded])
            at = prediction.features(np.arange(count)[None])
            predicted = shared_fit(runs.features_of(runs.succeeded), table, at)
            values |= dict(zip(others, predicted.T, strict=True))
        goal = policy.emulator.goal
        for quantity, factors in goal.quantities.items():
            # They must agree with the fit of their difference, or on the side of an edge.
            name = next((name for name in factors if name in others), None)
            if name is not None:
                others.remove(name)
                fit, shared = policy.emulator.fits[quantity], goal.value_of(quantity, values)
                own = self._forecaster.values_of(quantity, prediction)[0]
                if fit.is_a_classifier:
                    edge = fit.warp.centre
                    own = edge + np.sign(own - edge) * np.abs(shared - edge)
                values[name] = values[name] + (own - shared) / factors[name]
        operated = policy.is_operable(prediction) & ~policy.misses(values, count)[1].any(axis=0)
        return values | {OPERATED: 1.0 * operated}

    def _scale_of(self, output: str, values: Values) -> Scale:
        outputs = self._task.model.output_at(output, values, len(self._points))
        mean, std, _ = moments(outputs, self._points.weights)
        return Scale(mean, max(abs(mean), std) or 1.0, std)

    def _prices(self, peak: Peak, guards: Array) -> list[float]:
        """For a unit of each limit: the multipliers that best balance the objective's slope."""
        forecaster, (rows, prediction, sample, _) = self._forecaster, peak.outlook
        is_free = np.abs(peak.position) < 1 - _ROUND_OFF
        is_free[forecaster.coordinates.integers] = False
        binding = 1 + np.flatnonzero(np.abs(rows[1:, 0] - guards[1:]) < _BINDS)
        multipliers = np.zeros(len(rows))
        if is_free.any() and len(binding):
            slopes = peak.slopes[:, is_free]
            multipliers[binding] = nnls(slopes[binding].T, slopes[0])[0]
        prices = []
        for k, limit in enumerate(forecaster.limits):
            price = float(multipliers[k + 1])
            if k in forecaster.statistics:
                price /= forecaster.unit_of(limit)
            elif price and limit.allowed:
                low, high = 0.8 * limit.allowed, min(1.2 * limit.allowed, 1.0)
                margins = prediction.events[k].margins
                ends = [forecaster.quantiles(margins, sample, end)[0] for end in (low, high)]
                price *= float(ends[1] - ends[0]) / (high - low)
            prices.append(price)
        return prices

    def _plan(self, peak: Peak) -> SimulatedPlan:
        study, runs, emulator = self._study, self._study.runs, self._forecaster.emulator
        return SimulatedPlan(
            outputs=self._task.problem.model.outputs,
            space=emulator.space,
            fits=dict(emulator.fits),
            cost_size=emulator.cost_size,
            most_price=peak.outlook.prediction.most_price,
            runs=len(runs.used),
            crashed=len(runs.used) - len(runs.succeeded),
            regret=study.rounds[-1].regret,
            is_settled=study.is_settled,
            history=pd.DataFrame(study.rounds),
            forecasts=pd.DataFrame(runs.forecasts, columns=["output", "forecast", "real"]),
            landscape=pd.DataFrame(),
        )

    def _landscape(self, peak: Peak) -> pd.DataFrame:
        """Along the two design variables on which the objective depends most."""
        forecaster, design = self._forecaster, self._task.design
        names = forecaster.coordinates.space.names
        ranked = np.argsort(-np.abs(peak.slopes[0, : len(names)]), kind="stable")
        chosen = sorted([k for k in ranked.tolist() if names[k] in design][:2])
        if not chosen or not time_left():
            return pd.DataFrame()
        axis = np.linspace(-1, 1, _GRID[len(forecaster.emulator.adapting) > 0])
        positions = np.tile(peak.position, (len(axis) ** len(chosen), 1))
        positions[:, chosen] = list(itertools.product(axis, repeat=len(chosen)))
        rows = forecaster.at(positions, self._study.coarse).rows
        designs = pd.DataFrame(forecaster.coordinates.values(positions))
        labels = [limit.label for limit in [*self._task.limits, *self._stated]]
        del labels[len(self._task.limits) : 2 * len(self._task.limits)]
        margins = pd.DataFrame(rows[1 : len(labels) + 1].T, columns=labels)
        objective = pd.Series(self._task.model.sense * rows[0], name="(objective)")
        return pd.concat([designs[[names[k] for k in chosen]], objective, margins], axis=1)

    def _is_too_often_inoperable(self, draft: Solution) -> bool:
        """Whether it plainly misses the operability that is implied, as the last limit."""
        is_implied = len(self._stated) > len(self._task.limits)
        inoperable = 1 - float(self._points.weights @ draft.operated)
        return is_implied and inoperable > 3 * self._stated[-1].allowed

    def _refuse_if_out_of_reach(self, peak: Peak, draft: Solution, missed: list[int]) -> None:
        stated, rows = self._stated, peak.outlook.rows[:, 0]
        is_inoperable = self._is_too_often_inoperable(draft)
        if is_inoperable:
            limit, reached = stated[-1], float(self._points.weights @ draft.operated)
        elif short := [k for k in missed if rows[k + 1] < -_BINDS]:
            limit = stated[min(short, key=lambda k: rows[k + 1])]
            reached = limit.measure.at(draft.at_points(limit.output))
        else:
            return
        message = f"No design was found that meets {limit.label}"
        message += " with the other limits. " if len(self._task.limits) > 1 else ". "
        if is_inoperable:
            message += "That requirement is implied. To allow more, add Operable(probability). "
        raise InfeasibleError(
            f"{message}{limit.out_of_reach(reached)} That is by a surrogate of "
            f"{plural(len(self._study.runs.used), 'run')}, which may have missed a design. The "
            "simulator keeps them, so a larger runs= goes on from there."
        )

    def _notes(self, peak: Peak, guards: Array) -> list[str]:
        runs, notes = self._study.runs, []
        if runs.passed_over:
            notes.append(
                f"The simulator has {plural(runs.passed_over, 'earlier run')} more than runs= "
                "allows, so it used the latest ones and made none."
            )
        unguarded = peak.outlook.rows[1:, 0] < guards[1:] - _BINDS
        for limit in itertools.compress(self._stated, unguarded & (not self._task.given)):
            notes.append(
                f"The surrogate is too unsure of {limit.label} to keep its usual margin. More runs "
                "would help."
            )
        return notes
