"""Which parameters drive a design's outputs, if possible from samples already solved."""

import contextlib
from weakref import WeakKeyDictionary

import numpy as np

from uqdesign.design import basis_of
from uqdesign.errors import EvaluationError, InputError
from uqdesign.postoptimal.validation import Validation, evidence_of
from uqdesign.support import held_warnings
from uqdesign.surrogates import POOR_FIT, PolynomialChaos, SobolIndices, sobol_indices
from uqdesign.uncertainty import samples_that_fit

_RUNS = 400
# Where the fit is poor, the indices are sampled, if that is to take no more than these seconds.
_BASE_SAMPLES, _SECONDS = 4096, 10
_MOST_OUTPUTS, _MOST_PARAMETERS = 4, 100
# The command prints them and the report shows them, from one fit.
_found: WeakKeyDictionary[Validation, dict[str, SobolIndices | str]] = WeakKeyDictionary()


def drivers(validation: Validation) -> dict[str, SobolIndices | str]:
    """For the outputs under a criterion and the objective: the indices, or why there are none."""
    if validation not in _found:
        problem = validation.solution.problem
        judged = [n for n in basis_of(validation.solution).policy.judged if n in problem.outputs]
        judged = judged[:_MOST_OUTPUTS]
        names = dict.fromkeys([*judged, *problem.outputs[-1:]])
        _found[validation] = {name: _indices(validation, name) for name in names}
    return _found[validation]


def _indices(validation: Validation, name: str) -> SobolIndices | str:
    solution, samples = validation.solution, validation.samples
    inputs, missing = validation.inputs, f"What drives {name} is not shown."
    if len(inputs.names) > _MOST_PARAMETERS:
        return f"{missing} There are too many parameters for a quick fit: use sobol_indices."
    if validation.feasibility.value < 0.99:
        return f"{missing} Too many samples could not be operated."
    head = samples.head(min(10 * _RUNS, evidence_of(validation).count))
    runs = head[(head["status"] == "optimal") & np.isfinite(head[name])]
    fitted, checked = np.split(np.arange(len(runs)), [min(_RUNS, len(runs) // 2)])
    rows, values = inputs.rows_of(runs), runs[name].to_numpy()
    constant = len(values) > 0 and solution.response(name).is_constant(values)
    try:
        chaos = PolynomialChaos(inputs, name, rows[fitted], values[fitted], constant)
        # There are samples to spare, so they check the fit in place of cross-validation.
        misses = chaos(runs.iloc[checked]) - values[checked]
        chaos.error = 0.0 if constant else float(np.sqrt(np.mean(misses**2)) / values.std())
        with held_warnings():
            indices = chaos.sobol_indices()
    except InputError as error:
        return f"{missing} {error}"
    affordable = basis_of(solution).policy.operator.samples_within(_SECONDS)
    affordable = min(affordable, samples_that_fit(inputs)) * (inputs is solution.problem.all_inputs)
    if chaos.error > POOR_FIT and affordable >= _BASE_SAMPLES * (len(inputs.names) + 2):
        with contextlib.suppress(EvaluationError):
            return sobol_indices(solution.response(name), _BASE_SAMPLES, validation.seed)
    if chaos.error > 4 * POOR_FIT:
        return f"{missing} It is too rough for a quick fit: use sobol_indices."
    return indices
