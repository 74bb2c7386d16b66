"""A problem on some points, and the leads from which a search solves it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit
from uqdesign.errors import SolveError
from uqdesign.methods.extensive._attempts import Attempts, form_of
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._starts import nominal_optimum
from uqdesign.model import PointModel, Structure, Values
from uqdesign.solvers import Optimiser
from uqdesign.support import Array, OutOfTimeError, check_time


class Lead(NamedTuple):
    """Where a local optimum is likely to be."""

    held: Mapping[str, float]
    """The design's integers that are to stay as they are."""
    start: Values
    """A design, with its operation at one point."""
    cost: float
    """Where it was last solved."""

    @classmethod
    def at(cls, model: PointModel, values: Values, cost: float, held: Sequence[str] = ()) -> "Lead":
        """From values at one point or more, of which it keeps the first."""
        start: Values = {v.name: float(np.ravel(values[v.name])[0]) for v in model.first_stage}
        start |= {v.name: np.ravel(values[v.name])[:1] for v in model.parameters + model.recourse}
        return cls({name: float(round(start[name])) for name in held}, start, cost)


@dataclass(frozen=True)
class Instance:
    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    labels: Sequence[object]
    """What messages call the points."""

    @cached_property
    def form(self) -> PointModel:
        return form_of(self.model, self.limits)

    @property
    def size(self) -> int:
        """Its variables over all the points."""
        return len(self.model.first_stage) + len(self.model.operating) * len(self.labels)

    def most_extreme(self, count: int) -> Array:
        """Up to this many points. Each is the furthest from those before it, for their spread."""
        parameters = self.optimiser.parameters
        spread = np.where(np.ptp(parameters, axis=0) > 0, parameters.std(axis=0), 1.0)
        scores = (parameters - parameters.mean(axis=0)) / spread
        distances = np.linalg.norm(scores, axis=1)
        chosen = []
        for _ in range(min(count, len(parameters))):
            chosen.append(int(distances.argmax()))
            from_last = np.linalg.norm(scores - scores[chosen[-1]], axis=1)
            distances = from_last if len(chosen) == 1 else np.minimum(distances, from_last)
        return parameters[chosen]

    def from_values(self, values: Values) -> Optimum | None:
        """The optimum near these feasible values, which may be for only some of the points."""
        model = self.model
        held = [variable.name for variable in model.first_stage if variable.integer]
        lead = Lead.at(model, values, 0.0, held)
        if len(values[model.parameters[0].name]) == len(self.labels):
            lead = lead._replace(start=values)
        return self.from_lead(lead)

    def from_lead(self, lead: Lead) -> Optimum | None:
        """The optimum there, by a solve that gives up soon. Raises OutOfTimeError."""
        check_time()
        structure = Structure(self.model, lead.held) if lead.held else None
        model = self.model if structure is None else structure.model
        hasty = self.optimiser.impatient()
        attempts = Attempts(hasty, model, self.limits, self.labels, start=lead.start)
        try:
            if model.is_large and len(lead.start[model.parameters[0].name]) == 1:
                # Its points are then walked to, one by one.
                nominal = nominal_optimum(hasty.solver, model, self.limits, lead.start)
                attempts = replace(attempts, nominal=nominal, start=None) if nominal else attempts
            found = attempts.optimum()
        except OutOfTimeError:
            raise
        except SolveError:
            return None
        if structure is not None:
            values = structure.restored(found.outcome.values, len(self.labels))
            found = replace(found, outcome=replace(found.outcome, values=values).as_local())
        return replace(found, optimiser=self.optimiser, model=self.model)
