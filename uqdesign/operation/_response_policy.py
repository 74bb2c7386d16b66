"""A plain function as a policy."""

import numpy as np

from uqdesign.operation._policy import Policy, SampleCost
from uqdesign.operation._record import Operation, Tier
from uqdesign.responses import Response
from uqdesign.solvers import Status
from uqdesign.support import Array, current_executor

# Nothing is known of a user's function, so a sample is taken to cost a millisecond.
_MICROSECONDS_A_SAMPLE = 1000.0
# An infinite value is safe on a side that has no limit, so it counts as this large one.
_HUGE = 1e300


class ResponsePolicy(Policy):
    """It has one output and no cost. It is inoperable where the function has no value."""

    def __init__(self, response: Response) -> None:
        self._response = response
        self.judged = (response.column,)

    @property
    def round_off(self) -> float:
        return self._response.round_off

    @property
    def columns(self) -> list[str]:
        return [*self._response.inputs.names, *self.judged]

    @property
    def cost(self) -> SampleCost:
        return SampleCost(_MICROSECONDS_A_SAMPLE)

    def run_while_time_lasts(self, parameters: Array, keep: list[str]) -> Operation:
        with np.errstate(all="ignore"):
            outputs = self._response.evaluate_rows(parameters, current_executor(), undefined=True)
        by_name = dict(zip(self.columns, [*parameters.T, outputs.clip(-_HUGE, _HUGE)], strict=True))
        undefined = np.isnan(outputs)
        result = Operation.blank(len(keep) + 1, len(parameters))
        result.values[:] = [*(by_name[name] for name in keep), np.where(undefined, np.nan, 0.0)]
        result.settle(~undefined, Status.OPTIMAL, Tier.EXPLICIT)
        result.settle(undefined, Status.INFEASIBLE, Tier.EXPLICIT)
        return result
