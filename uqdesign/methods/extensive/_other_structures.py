"""Searches a superstructure, with each structure solved without the parts that it lacks.

1. SCIP, the model's initial values and the fullest structure give the first proposals.
2. On the nominal problem, the neighbours of the best structure are tried, then those of the next
   best, and so on, until several in a row have led to nothing better.
3. The structures that may be best are solved on all the points, and so are that one's neighbours.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from uqdesign.criteria import Limit, output_scales, with_limits, without_uncertainty
from uqdesign.methods.extensive._instance import Instance, Lead
from uqdesign.methods.extensive._neighbours import Neighbourhood
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._starts import at_nominal, nominal_optimum
from uqdesign.model import PointModel, Structure, Values, Variable, as_matrix, names_of
from uqdesign.model.expressions import NONLINEAR
from uqdesign.model.scaling import measured_sizes, rounded_sizes
from uqdesign.solvers import Effort, Search, off_zero
from uqdesign.solvers.mixed_integer import Scip
from uqdesign.statistics import Aversion
from uqdesign.support import (
    Allowance,
    Array,
    OutOfTimeError,
    OutOfWorkError,
    check_time,
    stage,
    within_share,
)

# In microseconds: SCIP's work where some structure is known to be feasible.
_FOR_SCIP = 1e6
# The same where none is.
_FOR_SCIP_ALONE = 5e6
# The work on the nominal problems.
_FOR_NOMINAL = 1.2e7
# The work on all the points.
_FOR_POINTS = 1.5e7
# In microseconds: a solve takes this long to set up, and this long for each variable.
_A_SOLVE = 3e4
_A_VARIABLE = 400.0
# With integers left in it, it takes this many times as long.
_WITH_INTEGERS = 60
# In microseconds: what a solve on all the points counts for until one has succeeded.
_A_FIRST_TRY = 2e5
# Of the time that is left, for each of the first two steps.
_SHARE_OF_TIME = 0.4
# The nominal search ends when this many structures in a row have no better neighbour.
_PATIENCE = 4
# If no proposal is feasible, up to this many random structures are tried.
_RANDOM_STRUCTURES = 30
# At least this many are solved on all the points, for the list of the next best.
_FEWEST_ON_POINTS = 4
# Uncertainty is taken to cost any structure at least this share of the least that it cost one.
_LEAST_PREMIUM = 0.5
# Of its initial value: a variable that ends smaller is idle.
_IDLE = 1e-3
# A relaxed value this near to a whole number is taken for it.
_WHOLE = 1e-4
# Before all the points are tried together, this many of the most extreme are tried alone.
_EXTREME_POINTS = 4


def binaries_of(model: PointModel) -> list[Variable]:
    """The design's choices between yes and no. Its other integers are left to branch and bound."""
    return [v for v in model.first_stage if v.integer and (v.lower, v.upper) == (0, 1)]


class StructureSearch:
    def __init__(self, instance: Instance, random: np.random.Generator) -> None:
        self._instance = instance
        self._random = random
        model = instance.model
        self._binaries = binaries_of(model)
        self._names = names_of(self._binaries)
        integers = [variable.name for variable in model.first_stage if variable.integer]
        self._counts = [name for name in integers if name not in self._names]
        """The design's other integers."""
        self._with_nominal_counts: list[bytes] = []
        self._model = model.copy(aversion=Aversion())
        self._limits: Sequence[Limit] = list(
            filter(None, map(without_uncertainty, instance.limits))
        )
        extremes = instance.most_extreme(_EXTREME_POINTS)
        self._neighbourhood = Neighbourhood(self._model, self._binaries, extremes)
        self._allowance = Allowance(_FOR_NOMINAL)
        self._nominal: dict[bytes, Lead | None] = {}
        """By structure: its nominal optimum, if it has one."""
        self._expanded: set[bytes] = set()
        self._on_points: dict[bytes, Optimum | None] = {}
        self._extremes = list(extremes)
        self.cut_short = False

    @property
    def tried(self) -> int:
        return len(self._nominal)

    def optima(self) -> list[tuple[Lead, Optimum]]:
        """Those of the structures that were solved on all the points. There may be none."""
        with stage("structures"):
            with self._while_work_lasts(_SHARE_OF_TIME), stage("proposing"):
                self._propose()
            with self._while_work_lasts(_SHARE_OF_TIME), stage("nominal case"):
                self._search_nominal()
            self._allowance = Allowance(_FOR_POINTS)
            with self._while_work_lasts(1.0), stage("all the points"):
                self._search_on_points()
                self._search_counts()
        leads = {key: lead for key, lead in self._nominal.items() if lead is not None}
        return [(leads[key], found) for key, found in self._on_points.items() if found is not None]

    @contextlib.contextmanager
    def _while_work_lasts(self, share_of_time: float) -> Iterator[None]:
        try:
            with within_share(share_of_time), contextlib.suppress(OutOfWorkError):
                yield
        except OutOfTimeError:
            self.cut_short = True

    # The first proposals.

    def _propose(self) -> None:
        initial = np.array([variable.start for variable in self._binaries])
        for target in (self._fullest(), initial):
            self._try_from_scratch(self._neighbourhood.nearest(target))
        for values in self._by_scip():
            proposed = as_matrix(self._binaries, values, 1)[0]
            allowed = self._neighbourhood.nearest(proposed)
            if allowed is not None:
                is_same = (allowed == proposed).all()
                self._try(
                    allowed, values if is_same else self._present_in(proposed, values), is_same
                )
        if self._limits and not self._ranked():
            # They may be out of reach. The solve on all the points then says how far.
            self._limits, self._nominal = [], {}
            self._propose()
        for _ in range(_RANDOM_STRUCTURES):
            if self._ranked():
                break
            target = self._random.random(len(self._binaries))
            self._try_from_scratch(self._neighbourhood.nearest(target))

    def _fullest(self) -> Array:
        """A target that favours the disjuncts with nonlinear rows, which are as a rule units."""
        model = self._model
        is_curved = model.degrees(set(names_of(model.variables))) == NONLINEAR
        in_units = [
            row.indicator for row, curved in zip(model.rows, is_curved, strict=True) if curved
        ]
        units = set(map(model.graph.index_of, in_units))
        is_unit = [model.graph.index_of(model.graph.symbol(name)) in units for name in self._names]
        return np.where(is_unit, 1.0, 0.5 if any(is_unit) else 1.0)

    def _by_scip(self) -> list[Values]:
        model = self._limited(self._model)
        sizes = rounded_sizes(measured_sizes(model, model.completed({})), guessed=True)
        scip = Scip(model, at_nominal(model), np.ones(1), sizes)
        known = self._ranked()
        if known:
            scip.start_from(known[0].start)
        outcome = scip.run(_FOR_SCIP if known else _FOR_SCIP_ALONE)
        return [outcome.values, *outcome.others] if outcome.values else []

    # The nominal problem.

    def _search_nominal(self) -> None:
        failures = 0
        while failures < _PATIENCE:
            ranked = self._ranked()
            waiting = [lead for lead in ranked if self._key(lead) not in self._expanded]
            if not waiting:
                return
            self._expand(waiting[0])
            failures = 0 if self._ranked()[0] is not ranked[0] else failures + 1

    def _expand(self, lead: Lead) -> None:
        self._expanded.add(self._key(lead))
        structure = self._structure_of(lead)
        start = self._present_in(structure, lead.start)
        for neighbour in self._neighbourhood.around(structure):
            self._try(neighbour, start)

    def _present_in(self, structure: Array, values: Values) -> Values:
        """What a structure lacks or leaves idle is at zero, which is a poor start for another."""
        return {
            v.name: values[v.name]
            for v in self._reduced(structure).model.variables
            if v.formula is None and np.abs(values[v.name]).max() > _IDLE * abs(v.start)
        }

    def _try(self, structure: Array, start: Values, is_feasible: bool = False) -> None:
        """Solve its nominal problem. If that has failed, only a feasible start gets another try."""
        key = structure.tobytes()
        if key in self._nominal and (self._nominal[key] or not is_feasible):
            return
        reduced = self._reduced(structure)
        values = self._solved_at(at_nominal(self._model), reduced.model, start)
        self._record(structure, reduced, values)

    def _try_from_scratch(self, structure: Array | None) -> None:
        if structure is None or structure.tobytes() in self._nominal:
            return
        reduced = self._reduced(structure)
        self._spend(reduced.model, points=1)
        solver = self._instance.optimiser.solver
        found = nominal_optimum(solver, reduced.model, self._limits, must_meet_limits=True)
        self._record(structure, reduced, found.outcome.values if found else None)

    def _record(self, structure: Array, reduced: Structure, values: Values | None) -> None:
        model, lead = self._model, None
        if values is not None:
            values = self._with_whole_numbers(model.completed(reduced.restored(values, 1)))
        if values is not None:
            cost = float(model.evaluate([model.cost], values, 1)[0, 0])
            lead = Lead.at(model, values, cost, self._names)
        self._nominal[structure.tobytes()] = lead

    def _with_whole_numbers(self, relaxed: Values) -> Values | None:
        """Rounded up, or else to the nearest. Fractions of a unit would flatter a structure."""
        model = self._model
        if not self._counts:
            return relaxed
        binaries = {name: float(np.round(relaxed[name]).item()) for name in self._names}
        left = [v for v in Structure(model, binaries).model.first_stage if v.integer]
        numbers = as_matrix(left, relaxed, 1)[0]
        if np.allclose(numbers, numbers.round(), atol=_WHOLE):
            return relaxed
        for whole in np.ceil(numbers - _WHOLE) + 0.0, numbers.round():
            others = dict(zip(names_of(left), whole.tolist(), strict=True))
            reduced = Structure(model, binaries | others)
            values = self._solved_at(at_nominal(model), reduced.model, relaxed)
            if values is not None:
                return model.completed(reduced.restored(values, 1))
        return None

    def _reduced(self, structure: Array) -> Structure:
        """With the design's other integers relaxed."""
        held = dict(zip(self._names, structure.tolist(), strict=True))
        reduced = Structure(self._model, held)
        relaxed = [replace(variable, integer=False) for variable in reduced.model.first_stage]
        reduced.model = reduced.model.copy(first_stage=relaxed)
        return reduced

    def _solved_at(self, point: Array, model: PointModel, start: Values) -> Values | None:
        """With a design of that point's own."""
        check_time()
        self._spend(model, points=1)
        free = self._limited(model).with_hindsight()
        # An idle unit's cost, such as size**0.6, has no slope at zero.
        free = off_zero(free, measured_sizes(free, free.completed(start)))
        optimiser = self._instance.optimiser.at(point, Search())
        outcome = optimiser.solve(free, start, Effort.FAR, retry=False)
        return outcome.values if outcome.optimal else None

    def _limited(self, model: PointModel) -> PointModel:
        return with_limits(model, self._limits, output_scales(model, self._limits, {}))

    # All the points.

    def _search_on_points(self) -> None:
        while True:
            solved = {key: found for key, found in self._on_points.items() if found is not None}
            lead = self._next_for_the_points(solved)
            if lead is not None:
                self._on_points[self._key(lead)] = self._on_all_points(lead)
                continue
            best = [min(solved, key=lambda key: solved[key].cost)] if solved else self._on_points
            waiting = [self._nominal[key] for key in best if key not in self._expanded]
            if not waiting or waiting[0] is None:
                return
            self._expand(waiting[0])

    def _next_for_the_points(self, solved: dict[bytes, Optimum]) -> Lead | None:
        waiting = [lead for lead in self._ranked() if self._key(lead) not in self._on_points]
        if not waiting or len(solved) < _FEWEST_ON_POINTS:
            return waiting[0] if waiting else None
        nominal = {self._key(lead): lead.cost for lead in self._ranked()}
        premium = min(found.cost - nominal[key] for key, found in solved.items())
        premium -= (1 - _LEAST_PREMIUM) * abs(premium)
        may_be_best = waiting[0].cost + premium < min(found.cost for found in solved.values())
        return waiting[0] if may_be_best else None

    def _on_all_points(self, lead: Lead) -> Optimum | None:
        reduced = self._reduced(self._structure_of(lead)).model
        if len(self._extremes) > 1 and not self._limits:
            for k, point in enumerate(self._extremes):
                if self._solved_at(point[None], reduced, lead.start) is None:
                    # It may well rule out the next structure too.
                    self._extremes.insert(0, self._extremes.pop(k))
                    return None
        if self._counts:
            # The nominal numbers of units give a design far sooner than a search over them.
            counts = {name: float(round(lead.start[name])) for name in self._counts}
            found = self._from_lead(lead._replace(held={**lead.held, **counts}))
            if found is not None:
                self._with_nominal_counts.append(self._key(lead))
                return found
        return self._from_lead(lead)

    def _search_counts(self) -> None:
        """Branch and bound in the structures whose counts were held, cheapest first."""
        held = {key: self._on_points[key] for key in self._with_nominal_counts}
        solved = [(found, key) for key, found in held.items() if found is not None]
        for found, key in sorted(solved, key=lambda pair: pair[0].cost):
            lead = Lead.at(self._model, found.outcome.values, found.cost, self._names)
            searched = self._from_lead(lead)
            if searched is not None and searched.cost < found.cost:
                self._on_points[key] = searched

    def _from_lead(self, lead: Lead) -> Optimum | None:
        if any(self._on_points.values()):
            # The first design is worth any work.
            exact = Structure(self._instance.form, lead.held).model
            self._spend(exact, len(self._instance.labels))
        else:
            self._allowance.spend(_A_FIRST_TRY)
        found = self._instance.from_lead(lead)
        self.cut_short |= found is not None and not found.outcome.optimal
        return found

    # Bookkeeping.

    def _spend(self, model: PointModel, points: int) -> None:
        work = _A_SOLVE + _A_VARIABLE * (len(model.first_stage) + len(model.operating) * points)
        self._allowance.spend(work * (_WITH_INTEGERS if model.has_integers else 1))

    def _ranked(self) -> list[Lead]:
        feasible = [lead for lead in self._nominal.values() if lead and math.isfinite(lead.cost)]
        return sorted(feasible, key=lambda lead: lead.cost)

    def _structure_of(self, lead: Lead) -> Array:
        return np.array([lead.held[name] for name in self._names]) + 0.0

    def _key(self, lead: Lead) -> bytes:
        return self._structure_of(lead).tobytes()
