"""The user's statement of what is learnt and decided when."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from uqdesign.errors import InputError, ModelError
from uqdesign.model import PointModel, Staging
from uqdesign.model.reading import design_variables, signal_members
from uqdesign.support import instance, listing, suggestion


@dataclass(frozen=True)
class Stage:
    """The parameters in `learn` become known, and then the variables in `decide` are fixed.

    Each is a list of names or components. An indexed name stands for all its members, and one with
    wildcards, such as "order[3,*]", for all that it matches.

    Args:
        learn: The uncertain parameters that become known at this stage.
        decide: The variables that are then fixed.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> stages = [uq.Stage(learn=["flow"], decide=["heat"]), uq.Stage(learn=["k"])]
        >>> limit = uq.MinMean("x", 0.8)
        >>> problem = uq.Problem(tank.build_model(), tank.inputs, ["V"], [limit], stages=stages)
        >>> uq.solve(problem, uq.Sobol(8)).points.values.nunique().tolist()
        [8, 64]
    """

    learn: Any = ()
    decide: Any = ()

    def __post_init__(self) -> None:
        for argument in ("learn", "decide"):
            given = getattr(self, argument)
            is_one = isinstance(given, str) or not isinstance(given, list | tuple | set | range)
            is_many = type(given).__name__ in ("generator", "dict_keys", "dict_values", "map")
            entries = [given] if is_one and not is_many else given
            object.__setattr__(self, argument, () if given is None else tuple(entries))


def checked_stages(
    model: Any, given: Any, parameters: Sequence[str], design: Sequence[str]
) -> tuple[Stage, ...]:
    """With one name for each parameter and variable."""
    if given is None:
        return ()
    instance(given, Iterable, "stages", "a list of Stage(learn=[...], decide=[...])")
    stages = []
    learnt: dict[str, str] = {}
    decided = dict.fromkeys(design, "design")
    for number, stage in enumerate(given, 1):
        instance(stage, Stage, "Each of stages", "a Stage(learn=[...], decide=[...])")
        learn = [name for entry in stage.learn for name in _learnt(model, entry, parameters)]
        decide = [name for entry in stage.decide for name, _ in design_variables(model, entry)]
        for names, seen, verb in ((learn, learnt, "learnt"), (decide, decided, "decided")):
            for name in names:
                if seen.setdefault(name, f"stage {number}") != f"stage {number}":
                    raise InputError(
                        f"{name!r} is {verb} twice: in {seen[name]} and in stage {number}. Name it "
                        "in one only."
                    )
        if uncertain := [name for name in decide if name in parameters]:
            raise InputError(f"Stage {number} decides the uncertain {listing(uncertain)}.")
        stages.append(Stage(tuple(dict.fromkeys(learn)), tuple(dict.fromkeys(decide))))
    never = [name for name in parameters if name not in learnt]
    if stages and never:
        raise InputError(
            f"The uncertain parameter {listing(never)} is never learnt. Name it in the learn of "
            "the stage at which it becomes known. If that is after every decision, add a last "
            "stage for it."
        )
    return tuple(stages)


def staging_of(model: PointModel, stages: Sequence[Stage]) -> Staging:
    listed: dict[str, int] = {}
    for number, stage in enumerate(stages, 1):
        listed |= dict.fromkeys([*stage.learn, *stage.decide], number)
        # The model knows a disjunct or a logical variable by its binary.
        for ending in (".binary_indicator_var", "_asbinary"):
            listed |= dict.fromkeys((name + ending for name in stage.decide), number)
    known = {variable.name for variable in model.parameters + model.operating}
    return Staging.of(model, {n: k for n, k in listed.items() if n in known}, len(stages))


def _learnt(model: Any, entry: Any, parameters: Sequence[str]) -> list[str]:
    if isinstance(entry, str) and entry in parameters:
        return [entry]
    try:
        names = [name for name, _ in signal_members(model, entry) if name in parameters]
    except ModelError:
        names = []
    if not names:
        name = getattr(entry, "name", entry)
        raise InputError(
            f"A stage learns {name!r}, which is no uncertain parameter. "
            + suggestion(name, parameters)
        )
    return names
