"""The warnings that come with a solution that a user is given."""

from uqdesign.methods._laws import TIGHT_LOOP, feedback_of, redundant
from uqdesign.model import PointModel, Values
from uqdesign.problem import Solution
from uqdesign.rules import Cubature, warn_of_small_values
from uqdesign.support import Array, listing, warn

# With fewer, a law is fitted to the points' accidents.
_POINTS_A_COEFFICIENT = 5


def warn_of_caveats(solution: Solution) -> None:
    record = solution.record
    if record.doubts:
        warn(" ".join(["The design was not shown to be feasible.", *record.doubts]))
    elif record.cut_short:
        warn(
            "A time limit, or another among the solver's options, ended the search. The design is "
            "feasible, but may not be the best."
        )
    if record.check is None and record.compliance is None:
        outputs = {name: solution.policy[name].to_numpy() for name in solution.problem.outputs}
        warn_of_small_values(solution.rule, solution.points, solution.task.inputs, outputs)
    warn_of_laws(solution)
    softened = solution.task.model.softened
    if softened and solution.task.specification.boxes:
        warn(
            f"Flexible does not cover {listing(softened)}: a constraint that a Chance names need "
            "not hold for the plant to be operable. To require it throughout the box, leave it "
            "out of the Chance."
        )
    limits = zip(solution.task.limits, record.limits, strict=True)
    astray = sorted({limit.output for limit, stood in limits if not stood.replayed})
    if astray and not record.cut_short:
        warn(
            f"The operating policy does not reproduce {listing(astray)} at the rule's own points: "
            "no price on the limit makes each point choose what the design chose, as happens with "
            "integer or non-convex operation, or a solver= that cannot break a tie. "
            "Validation will leave the limits on it undecided."
        )


def warn_of_laws(solution: Solution) -> None:
    model = solution.task.model
    if not model.laws or not solution.operated.any():
        return
    policy = solution.operating_policy
    values = model.completed(policy.model.pinned | policy.solved)
    weights = solution.points.weights[solution.operated]
    _warn_of_idle_gains(model, values, weights / (weights.sum() or 1.0))
    runaway, tight = feedback_of(model, values)
    if runaway:
        warn(
            f"The law of {listing(runaway)} is positive feedback with a loop gain above one. The "
            "equations hold, but a plant would run away from that state. Feed back other signals."
        )
    if tight:
        warn(
            f"The law of {listing(tight)} has a loop gain above {TIGHT_LOOP}, so in effect it "
            "holds a signal at a setpoint. Implement that by integral action. A sensor's real "
            "noise, stated with Measured and on enough points, usually gives a moderate gain."
        )
    longest = max(model.laws, key=lambda law: len(law.signals))
    coefficients = len(longest.signals) + 1
    needed = _POINTS_A_COEFFICIENT * coefficients
    if longest.signals and len(weights) < needed and not isinstance(solution.rule, Cubature):
        warn(
            f"The law of {longest.control.name!r} fits {coefficients} coefficients to "
            f"{len(weights)} points, so it will do worse on others than the objective says. Use "
            f"{needed} points or more, and validate."
        )


def _warn_of_idle_gains(model: PointModel, values: Values, weights: Array) -> None:
    idle = [each for each in redundant(model, values, weights) if not values[each.gain]]
    for constant, why in ((True, "is constant"), (False, "moves together with other signals")):
        chosen = [each for each in idle if each.constant == constant]
        if not chosen:
            continue
        signals = dict.fromkeys(each.signal for each in chosen)
        controls = dict.fromkeys(each.law.control.name for each in chosen)
        subject = f"each of {listing(signals)}" if len(signals) > 1 else listing(signals)
        warn(
            f"At the rule's points, {subject} {why}, so its gain cannot be determined. It is kept "
            f"at zero in the law of {listing(controls)}."
        )
