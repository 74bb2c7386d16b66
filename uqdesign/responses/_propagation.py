"""The moments of a response under an integration rule."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import pandas as pd

from uqdesign.responses._response import Response, check_response
from uqdesign.rules import Points, Rule, points_of, warn_of_small_values
from uqdesign.statistics import moments
from uqdesign.support import Array, Block, Result, warn


@dataclass(frozen=True, repr=False, eq=False)
class Propagation(Result):
    """A response's moments by an integration rule (Eq. 8).

    Attributes:
        response: The function that was integrated.
        rule: The rule that was used.
        mean: Its mean.
        std: Its standard deviation.
        skewness: Its skewness.
        points: The rule's points.
        values: The response at each.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> found = uq.propagate(ratio, uq.ProductGauss(5))
        >>> print(round(found.std, 2), len(found.values))
        1.17 25
    """

    response: Response
    rule: Rule
    mean: float
    std: float
    skewness: float
    points: Points
    values: Array

    def summary_blocks(self) -> list[Block]:
        row = {"mean": self.mean, "std": self.std, "skewness": self.skewness}
        return [
            f"Moments on the {len(self.points):,} points of {self.rule!r}",
            pd.DataFrame(row, index=pd.Index([self.response.name], name="output")),
        ]


def propagate(response: Response, rule: Rule, *, executor: Executor | None = None) -> Propagation:
    """The mean, standard deviation and skewness of a response. Weights may be negative.

    Args:
        response: The function of the uncertain parameters.
        rule: The integration rule.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.

    Returns:
        A `Propagation`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> print(round(uq.propagate(ratio, uq.ProductGauss(5)).mean, 2))
        5.2
    """
    check_response(response)
    points = points_of(rule, response.inputs)
    values = response.evaluate_rows(points.values.to_numpy(), executor)
    found = moments(values, points.weights)
    if math.isnan(found.std):
        warn(
            f"The negative weights of {rule!r} give {response.name!r} a negative variance, so it "
            "has no standard deviation here. The response is too rough for this rule."
        )
    warn_of_small_values(rule, points, response.inputs, {response.name: values})
    return Propagation(response, rule, found.mean, found.std, found.skewness, points, values)
