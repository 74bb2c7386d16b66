"""The search for the best of the local optima of a problem that is not proven convex.

A method solves much the same problem many times: on finer rules, and under limits that have moved.
Only the first solve searches. The later ones go back to the leads that it found.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.methods.extensive._attempts import free_optimum
from uqdesign.methods.extensive._diagnosis import LOCAL_VERDICT
from uqdesign.methods.extensive._instance import Instance, Lead
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._other_starts import in_the_best_valleys, nominal_leads, same_design
from uqdesign.methods.extensive._other_structures import StructureSearch, binaries_of
from uqdesign.methods.extensive._proof import second_opinion
from uqdesign.methods.extensive._starts import nominal_optimum
from uqdesign.model import Structure, Values, names_of
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import are_apart
from uqdesign.solvers import Status
from uqdesign.solvers.compiled import is_convex, untranslatable
from uqdesign.support import OutOfTimeError, Stream, generator, stage

# Leads are solved on all the points until they have this many variables in all.
_VARIABLES_FOR_LEADS = 40_000
# However large or small the problem is, this many are.
_LEADS = (2, 10)
# Of the cost: a lead that was this much dearer than the best design is now may still overtake it.
_WITHIN_REACH = 0.02
# This many of the next best structures are reported.
_RUNNERS_UP = 3
_CONFIRMED = "\nThe model is not convex, but SCIP's global search confirms that there is no design."
_UNCONFIRMED = (
    "\nThe model is not convex, so this search was local. Other starts and a short global search "
    "found no design either, which is no proof. If there should be one, initialise the variables "
    "at a nominal solution, or pass optimality='global'."
)


class Exploration:
    """`proves` is whether the user has asked for a proof."""

    def __init__(self, seed: int = 0, proves: bool = False) -> None:
        self.proves = proves
        self._random = generator(seed, Stream.EXPLORATION)
        self._leads: list[Lead] | None = None
        """The cheapest first. None until a search has found a design."""
        self._local_optima = 1
        self._has_valleys = False
        """Whether the starts have reached several optima, so that operation may have several."""
        self._last: dict[tuple[float, ...], Optimum] = {}
        """By structure, the optima of the last solve."""

    def best(self, instance: Instance) -> Optimum:
        """For a model with no control laws. Raises SolveError, with the cause, if there is none."""
        optimiser, form = instance.optimiser, instance.form
        is_users_search = form.has_integers and not optimiser.solver.compiled
        if is_users_search or is_convex(form, optimiser.parameters):
            return _plainly(instance)
        solved = self._searched(instance) if self._leads is None else self._revisited(instance)
        solved.sort(key=lambda pair: pair[1].cost)
        best = solved[0][1]
        self._last = {tuple(lead.held.values()): found for lead, found in reversed(solved)}
        if any(not found.outcome.optimal for _, found in solved):
            return replace(best.cut_short(), local_optima=self._local_optima)
        if self._has_valleys and instance.model.recourse and not form.has_integers:
            with contextlib.suppress(OutOfTimeError), stage("other ways to operate"):
                best = in_the_best_valleys(best, self._random)
        return replace(best, local_optima=self._local_optima)

    def remembering(self, proved: Optimum) -> Optimum:
        """A proof may have found a better optimum, or better ways to operate."""
        if proved.local_optima == self._local_optima or proved.model.laws:
            return proved
        self._local_optima, self._has_valleys = proved.local_optima, True
        self._leads = [_lead_to(replace(proved, nominal=None)), *(self._leads or [])]
        if proved.limited.has_integers or not proved.outcome.optimal:
            return proved
        with contextlib.suppress(OutOfTimeError):
            return replace(proved, valleys=in_the_best_valleys(proved, self._random).valleys)
        return proved

    def runners_up(self, instance: Instance, design: Values) -> list[Optimum]:
        """The best optimum of each of the next best structures, on these points."""
        by_structure = {tuple(lead.held.values()): lead for lead in reversed(self._leads or [])}
        others = [
            lead
            for lead in sorted(by_structure.values(), key=lambda lead: lead.cost)
            if any(design[name] != value for name, value in lead.held.items())
        ]
        found = []
        with contextlib.suppress(OutOfTimeError), stage("Solving the next best structures"):
            for lead in others[:_RUNNERS_UP]:
                last = self._last.get(tuple(lead.held.values()))
                is_current = last is not None and _is_of(last, instance)
                found.append(last if is_current else instance.from_lead(lead))
        solved = [each for each in found if each is not None and each.outcome.optimal]
        return sorted(solved, key=lambda each: each.cost)

    def _searched(self, instance: Instance) -> list[tuple[Lead, Optimum]]:
        solved = _by_structures(instance, self._random) if binaries_of(instance.model) else []
        if not solved:
            first = self._first_design(instance)
            solved = [(_lead_to(first), first)]
        lead, best = min(solved, key=lambda pair: pair[1].cost)
        if best.outcome.optimal and not best.outcome.is_global:
            try:
                with stage("other starts"):
                    solved += self._from_other_starts(instance, lead, best)
            except OutOfTimeError:
                solved = [(lead, found.cut_short()) for lead, found in solved]
        solved = _distinct(solved)
        self._leads = [lead._replace(cost=found.cost) for lead, found in solved]
        self._local_optima = len(solved)
        return solved

    def _first_design(self, instance: Instance) -> Optimum:
        """From the model's own initial values or, failing that, from anywhere."""
        try:
            return _plainly(instance)
        except OutOfTimeError:
            raise
        except SolveError as error:
            is_about_the_model = isinstance(error, InfeasibleError) or "stopped" in str(error)
            if not (instance.optimiser.patient and is_about_the_model):
                raise
            failure = error
        model = instance.model
        if not instance.form.has_integers:
            leads = nominal_leads(instance, {}, self._random)
            own = nominal_optimum(instance.optimiser.solver, model, instance.limits)
            if own is not None:
                cost_size = measured_sizes(model, own.outcome.values).cost
                leads = [lead for lead in leads if are_apart(lead.cost, own.cost, cost_size)]
            for lead in leads[: _LEADS[0]]:
                found = instance.from_lead(lead)
                if found is not None:
                    return found
        if untranslatable(model):
            raise failure
        opinion = second_opinion(instance, to_the_end=self.proves)
        found = instance.from_values(opinion.values) if opinion.values else None
        if found is not None:
            return found
        message = str(failure).removesuffix(LOCAL_VERDICT)
        if opinion.status is Status.INFEASIBLE:
            raise InfeasibleError(message + _CONFIRMED) from None
        if isinstance(failure, InfeasibleError):
            raise InfeasibleError(message + _UNCONFIRMED) from None
        raise failure

    def _from_other_starts(
        self, instance: Instance, first: Lead, best: Optimum
    ) -> list[tuple[Lead, Optimum]]:
        """Within the best structure, unless operation has integers, which SCIP searches."""
        model = instance.model
        integers = {v.name: best.outcome.values[v.name] for v in model.first_stage if v.integer}
        structure = Structure(model, integers) if integers else None
        within = instance if structure is None else replace(instance, model=structure.model)
        if within.form.has_integers or is_convex(within.form, instance.optimiser.parameters):
            return []
        leads = nominal_leads(within, first.start, self._random)
        self._has_valleys = len(leads) > 1
        if (
            len(leads) == 1
            and best.nominal
            and same_design(within.model, leads[0].start, best.nominal)
        ):
            return []
        most = int(np.clip(_VARIABLES_FOR_LEADS // within.size, *_LEADS))
        solved = []
        for lead in leads[:most]:
            start = lead.start if structure is None else structure.restored(lead.start, 1)
            lead = Lead(integers, start, lead.cost)
            found = instance.from_lead(lead)
            if found is not None:
                solved.append((lead._replace(held=first.held), found))
        return solved

    def _revisited(self, instance: Instance) -> list[tuple[Lead, Optimum]]:
        """A lead is passed over if it was already dearer than the best design is now."""
        leads = self._leads or []
        if len(leads) == 1 and not leads[0].held and not self._has_valleys:
            with contextlib.suppress(InfeasibleError):
                return [(leads[0], _plainly(instance))]
        solved: list[tuple[Lead, Optimum]] = []
        reach = math.inf
        try:
            for lead in leads:
                found = instance.from_lead(lead) if lead.cost <= reach else None
                if found is not None:
                    solved.append((lead, found))
                    fall = max(lead.cost - found.cost, 0.0)
                    reach = min(reach, found.cost + 2 * fall + _WITHIN_REACH * abs(found.cost))
        except OutOfTimeError:
            if not solved:
                raise
            return [(lead, found.cut_short()) for lead, found in solved]
        if not solved:
            return self._searched(instance)
        costs = {id(lead): found.cost for lead, found in solved}
        updated = [lead._replace(cost=costs.get(id(lead), lead.cost)) for lead in leads]
        self._leads = sorted(updated, key=lambda lead: lead.cost)
        return solved


def _plainly(instance: Instance) -> Optimum:
    return free_optimum(instance.optimiser, instance.model, instance.limits, instance.labels)


def _by_structures(instance: Instance, random: np.random.Generator) -> list[tuple[Lead, Optimum]]:
    search = StructureSearch(instance, random)
    solved = search.optima()
    return [(lead, found.cut_short()) for lead, found in solved] if search.cut_short else solved


def _lead_to(found: Optimum) -> Lead:
    """From the nominal optimum that it was solved from, or else from its first point."""
    model = found.model
    values = model.completed(found.nominal or found.outcome.values)
    binaries = {name: found.outcome.values[name] for name in names_of(binaries_of(model))}
    if any(values[name] != value for name, value in binaries.items()):
        values = found.outcome.values
    return Lead.at(model, values, found.cost, list(binaries))


def _distinct(solved: list[tuple[Lead, Optimum]]) -> list[tuple[Lead, Optimum]]:
    """The cheapest first. Of those with one structure and one cost, the first that was found."""
    first = solved[0][1]
    cost_size = measured_sizes(first.model, first.model.completed(first.outcome.values)).cost
    kept: list[tuple[Lead, Optimum]] = []
    for lead, found in solved:
        rivals = [other.cost for other_lead, other in kept if other_lead.held == lead.held]
        if all(are_apart(found.cost, cost, cost_size) for cost in rivals):
            kept.append((lead, found))
    return sorted(kept, key=lambda pair: pair[1].cost)


def _is_of(found: Optimum, instance: Instance) -> bool:
    same_points = np.array_equal(found.optimiser.parameters, instance.optimiser.parameters)
    return same_points and list(found.limits) == list(instance.limits)
