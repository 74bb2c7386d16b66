"""Operability throughout a box of parameter values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.errors import InputError
from uqdesign.support import Array, among, instance, number
from uqdesign.uncertainty import Inputs, by_member

Ranges = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Flexible(Criterion):
    """The plant is operable throughout a box of parameter values.

    Args:
        ranges: For each name, `(low, high)` or `(low, nominal, high)`. An indexed parameter takes a
            dict of those. Parameters that are not named stay at their means.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> model = tank.build_model()
        >>> model.x.setlb(0.8)
        >>> box = uq.Flexible({"flow": (8, 12), "k": (1, 3)})
        >>> problem = uq.Problem(model, tank.inputs, ["V"], [box])
        >>> print(round(uq.solve(problem, uq.Nominal()).design["V"]))
        44
    """

    output: str = field(default=COST, init=False, repr=False)
    ranges: Ranges

    names_an_output = False

    def __post_init__(self) -> None:
        """The problem checks the ranges, since it knows the parameters."""


class Box(NamedTuple):
    """Each has an entry for every parameter."""

    low: Array
    nominal: Array
    high: Array


def box_of(inputs: Inputs, ranges: Ranges) -> Box:
    """A user's ranges, checked against the parameters."""
    instance(ranges, Mapping, "ranges", "a dict from parameters to (low, high)")
    ranges = by_member(ranges, "range")
    among(ranges, inputs.names, "ranges names no uncertain parameter in")
    ends = np.tile(inputs.centre(), (3, 1))
    for name, given in ranges.items():
        column = inputs.names.index(name)
        mean = ends[1, column]
        values = [number(x, f"The range of {name!r}") for x in np.ravel(given).tolist()]
        if len(values) == 2:
            values.insert(1, mean)
        if len(values) != 3 or sorted(values) != values:
            raise InputError(
                f"The range of {name!r} must be (low, high) about its mean of {mean:g}, or "
                f"(low, nominal, high), but is {given}."
            )
        ends[:, column] = values
    if not np.ptp(ends, axis=0).any():
        raise InputError("ranges must let at least one parameter vary.")
    return Box(*ends)
