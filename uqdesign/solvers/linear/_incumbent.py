"""A first feasible answer where operation has integers: one design, operated at each point."""

import numpy as np

from uqdesign.solvers._layout import Layout
from uqdesign.solvers._solver import Status
from uqdesign.solvers.linear._highs import Highs, Lp, solved
from uqdesign.solvers.linear._matrices import Matrices
from uqdesign.support import Array, stage, time_left, within_share

# An incumbent is only a start, so this relative gap is enough for each of its parts.
_ROUGH_GAP = 1e-2
# Of the time that is left. A start is of no use without a search from it.
_SHARE = 0.3
# A relaxed value this near to a whole number is one.
_WHOLE = 1e-9


def incumbent(
    lp: Lp, layout: Layout, matrices: Matrices, parameters: Array, weights: Array
) -> Array | None:
    """Values for the extensive form `lp`. None if it has no use for any, or none are found."""
    has_own_integers = any(v.integer and not v.internal for v in matrices.model.operating)
    if layout.count == 1 or not (has_own_integers and lp.integer.any()):
        return None
    first_stage = layout.first_stage
    with stage("finding a first design"), within_share(_SHARE):
        # With its integers relaxed, the problem sees every point, which the nominal one does not.
        answer = Highs(lp._replace(integer=np.zeros_like(lp.integer))).run()
        if answer.status is not Status.OPTIMAL:
            return None
        is_fractional = lp.integer & (np.abs(answer.variables - answer.variables.round()) > _WHOLE)
        if not is_fractional.any():
            return answer.variables
        found = None
        if not is_fractional[:first_stage].any():
            found = _completed(lp, layout, matrices, answer.variables[:first_stage], parameters)
        if found is None:
            mean = np.average(parameters, axis=0, weights=weights)
            nominal = solved(next(matrices.each(mean[None])), _ROUGH_GAP)
            if nominal.status is Status.OPTIMAL:
                found = _completed(
                    lp, layout, matrices, nominal.variables[:first_stage], parameters
                )
    return found


def _completed(
    lp: Lp, layout: Layout, matrices: Matrices, design: Array, parameters: Array
) -> Array | None:
    """Each point chooses its integers under this design. With those held, the rest is optimised."""
    is_averaged = np.array([row.averaged for row in matrices.model.rows], bool)
    by_point = []
    for alone in matrices.each(parameters):
        bounds = np.c_[np.tile(design, (2, 1)), alone.bounds[:, len(design) :]]
        row_bounds = np.where(is_averaged, [[-np.inf], [np.inf]], alone.row_bounds)
        found = solved(alone._replace(bounds=bounds, row_bounds=row_bounds), _ROUGH_GAP)
        if found.status is not Status.OPTIMAL or not time_left():
            return None
        by_point.append(found.variables)
    held = Highs(lp.holding(layout.of_variables(np.array(by_point)))).run()
    return held.variables if held.status is Status.OPTIMAL else None
