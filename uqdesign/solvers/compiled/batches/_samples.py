"""The tapes that evaluate a model and find its Newton direction, with a sample in each lane."""

from typing import NamedTuple

import numpy as np

from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.solvers.compiled.batches._kkt import BySource, KktOnTape
from uqdesign.solvers.compiled.batches._point import PointOnTape
from uqdesign.solvers.compiled.batches._system import Constraints
from uqdesign.solvers.kernel import Op, Slots, Tape, Writer


class SampleTapes(NamedTuple):
    """They depend on the constraints' `form`, and not on their targets."""

    residuals: Tape
    direction: Tape

    @classmethod
    def written(cls, functions: PointFunctions, constraints: Constraints) -> "SampleTapes":
        return cls(_residuals(functions, constraints), _direction(functions, constraints))


def _residuals(functions: PointFunctions, constraints: Constraints) -> Tape:
    writer = Writer()
    point = PointOnTape(writer, functions)
    terms = point.terms()
    sources = np.r_[terms[:-1], point.x][constraints.sources]
    targets = writer.common_input("targets", len(sources))
    is_upper = constraints.signs > 0
    larger, smaller = np.where(is_upper, sources, targets), np.where(is_upper, targets, sources)
    writer.output("residuals", writer.apply(Op.SUBTRACT, larger, smaller))
    writer.output("cost", terms[-1:])
    return writer.finished()


def response_tape(functions: PointFunctions, constraints: Constraints) -> Tape:
    """The direction with one more input: `forces`, which are added to the cost's gradient."""
    return _direction(functions, constraints, with_forces=True)


def _direction(
    functions: PointFunctions, constraints: Constraints, with_forces: bool = False
) -> Tape:
    """Its inputs are those of `KktInput`."""
    writer = Writer()
    point = PointOnTape(writer, functions)
    count = len(constraints.sources)
    multipliers = writer.input("multipliers", count)
    weights = writer.input("weights", count)
    pulls = writer.input("residuals", count)
    writer.scale(pulls, weights)
    signs = np.where(constraints.signs > 0, writer.one, writer.minus_one)

    def summed(values: Slots, factors: Slots) -> Slots:
        sums = writer.zeros(functions.height + functions.width)
        writer.add_products_to(sums[constraints.sources], values, factors)
        return sums

    given = BySource(summed(multipliers, signs), summed(weights, writer.one), summed(pulls, signs))
    if with_forces:
        writer.add_to(given.pulls[functions.height :], writer.input("forces", functions.width))
    kkt = KktOnTape(writer, functions, point, given, writer.input("shift", 1))
    step, changes = kkt.solved()
    writer.output("gradient", kkt.gradient)
    writer.output("step", step)
    writer.output("change", writer.multiply(np.r_[changes, step][constraints.sources], signs))
    writer.output("positive_pivots", kkt.positive_pivots)
    return writer.finished()
