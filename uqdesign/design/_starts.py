"""Starts for the design solve, found as an engineer would: the nominal case, then each point."""

import functools
from collections.abc import Sequence
from functools import partial

import numpy as np

from uqdesign.criteria import Limit, output_scales, with_limits, without_uncertainty
from uqdesign.design._initialisation import initialised
from uqdesign.design._pricing import Design, Priced
from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import measured_sizes
from uqdesign.solvers import Backend, Effort, Optimiser, from_an_optimum
from uqdesign.support import Array

# A model counts as initialised if this share of its rows hold to the second figure of their size.
_INITIALISED_SHARE, _ROUGHLY = 0.5, 1e-4


def nominal_design(backend: Backend, model: PointModel, limits: Sequence[Limit]) -> Design | None:
    """The optimum at the nominal parameters: under the limits, or failing that without them."""
    optimiser = Optimiser(backend, np.array([[p.start for p in model.parameters]]), np.ones(1))
    certain = [limit for limit in map(without_uncertainty, limits) if limit is not None]
    effort = Effort.CLOSE if model.is_large and _is_initialised(model) else Effort.FAR
    by_blocks = functools.cache(partial(initialised, model))
    for imposed in [certain, []] if certain else [[]]:
        scales = output_scales(model, imposed, {})
        limited = with_limits(model, imposed, scales)
        outcome = optimiser.solve(limited, {}, effort)
        if not outcome.optimal:
            outcome = optimiser.solve(limited, by_blocks(), from_an_optimum(model))
        if outcome.optimal:
            return Design(optimiser, model, imposed, scales, outcome)
    return None


def operated_start(nominal: Design, parameters: Array) -> Values:
    """The nominal design, and each point operated alone under it as far as it can be."""
    model, found = nominal.model, nominal.outcome.values
    operated = Priced(nominal).operator.starts(parameters)
    start = {v.name: found[v.name] for v in model.shared} | model.parameter_values(parameters)
    return start | {v.name: operated[v.name] for v in model.own}


def _is_initialised(model: PointModel) -> bool:
    values = model.completed({})
    sizes = measured_sizes(model, values).of_rows(model.rows)
    holding = model.violations(values, np.ones(1))[:, 0] < _ROUGHLY * sizes
    return bool(holding.sum() >= _INITIALISED_SHARE * len(holding))
