"""Which parameters drive a design's outputs, if possible from samples already solved."""

import contextlib
from weakref import WeakKeyDictionary

import numpy as np

from uqdesign.errors import EvaluationError, InputError
from uqdesign.postoptimal.validation import Validation
from uqdesign.support import held_warnings
from uqdesign.surrogates import (
    POOR_FIT,
    PolynomialChaos,
    ShapleyEffects,
    SobolIndices,
    shapley_effects,
    sobol_indices,
)
from uqdesign.uncertainty import Uncertainty, samples_that_fit

# The samples to which a chaos is fitted. More would make the fit take seconds.
_RUNS = 400
# Where the fit is poor, the indices are sampled from the policy, on this many base samples.
_BASE_SAMPLES = 4096
# That is done only if it is to take no more than this.
_SECONDS = 10
# Shapley effects evaluate the fit at no more than this many parameter values.
_CHAOS_VALUES = 5_000_000
# Each output takes a fit of its own, so only the first few get one.
_MOST_OUTPUTS = 4
# With more parameters, no fit is quick.
_MOST_PARAMETERS = 100
# With fewer operable samples, the outputs are not functions of all the parameters' values.
_LEAST_FEASIBILITY = 0.99

Shares = SobolIndices | ShapleyEffects
# The command prints them and the report shows them, from one fit. A text says why there is none.
_fits: WeakKeyDictionary[Validation, dict[str, PolynomialChaos | str]] = WeakKeyDictionary()
# By whether correlated parameters are told apart.
_found: WeakKeyDictionary[Validation, dict[bool, dict[str, Shares | str]]] = WeakKeyDictionary()


def drivers(validation: Validation, grouped: bool = False) -> dict[str, Shares | str]:
    """For the outputs under a criterion and the objective: the shares, or why there are none.

    Correlated parameters get Shapley effects, unless they are to be `grouped`.
    """
    if validation not in _fits:
        problem = validation.solution.problem
        judged = [n for n in validation.solution.operating_policy.judged if n in problem.outputs]
        names = dict.fromkeys([*judged[:_MOST_OUTPUTS], *problem.outputs[-1:]])
        _fits[validation] = {name: _fitted(validation, name) for name in names}
    inputs = validation.inputs
    found = _found.setdefault(validation, {})
    apart = not grouped and isinstance(inputs, Uncertainty) and len(inputs.dependent) > 0
    if apart not in found:
        fits = _fits[validation].items()
        found[apart] = {name: _shown(validation, name, fit, apart) for name, fit in fits}
    return found[apart]


def _shown(
    validation: Validation, name: str, fit: PolynomialChaos | str, apart: bool
) -> Shares | str:
    shares = fit if isinstance(fit, str) else _shares(validation, fit, apart)
    return f"What drives {name} is not shown. {shares}" if isinstance(shares, str) else shares


def _fitted(validation: Validation, name: str) -> PolynomialChaos | str:
    solution = validation.solution
    inputs = validation.inputs
    if len(inputs.names) > _MOST_PARAMETERS:
        return "There are too many parameters for a quick fit: use sobol_indices."
    if not validation.feasibility.value >= _LEAST_FEASIBILITY:
        return "Too many samples could not be operated."
    head = validation.samples.head(min(10 * _RUNS, validation.examination.estimator.count))
    runs = head[(head["status"] == "optimal") & np.isfinite(head[name])]
    fitted, checked = np.split(np.arange(len(runs)), [min(_RUNS, len(runs) // 2)])
    rows = inputs.rows_of(runs)
    values = runs[name].to_numpy()
    constant = len(values) > 0 and solution.response(name).is_constant(values)
    try:
        chaos = PolynomialChaos(inputs, name, rows[fitted], values[fitted], constant)
        # There are samples to spare, so they check the fit in place of cross-validation.
        misses = chaos(runs.iloc[checked]) - values[checked]
        chaos.error = 0.0 if constant else float(np.sqrt(np.mean(misses**2)) / values.std())
    except InputError as error:
        return str(error)
    return chaos


def _shares(validation: Validation, chaos: PolynomialChaos, apart: bool) -> Shares | str:
    solution, inputs = validation.solution, validation.inputs
    method = shapley_effects if apart else sobol_indices
    affordable = 0
    if inputs is solution.problem.all_inputs:
        affordable = solution.operating_policy.cost.samples_within(_SECONDS)
        affordable = min(affordable, samples_that_fit(inputs))
    if chaos.error > POOR_FIT and affordable >= _BASE_SAMPLES * (len(inputs.names) + 2):
        with contextlib.suppress(EvaluationError):
            return method(solution.response(chaos.name), _BASE_SAMPLES, validation.seed)
    if chaos.error > 4 * POOR_FIT:
        return f"It is too rough for a quick fit: use {method.__name__}."
    with held_warnings():
        if apart:
            size = min(_BASE_SAMPLES, _CHAOS_VALUES // len(inputs.names) ** 2)
            return shapley_effects(chaos, size, validation.seed)
        return chaos.sobol_indices()
