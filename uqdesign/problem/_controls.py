"""The user's statement of which controls follow which signals."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from uqdesign.errors import InputError, ModelError
from uqdesign.model.reading import control_variables, signal_members
from uqdesign.support import instance, not_negative

Controls = Mapping[str, tuple["Measured", ...]]


@dataclass(frozen=True)
class Measured:
    """A signal as a sensor or an experiment reads it: with a normal error.

    Args:
        signal: An uncertain parameter or an output, by name or itself.
        noise: The standard deviation of the error, in the signal's units.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> sensor = uq.Measured("k", noise=0.05)
        >>> model, criteria = tank.build_model(), tank.problem.criteria
        >>> problem = uq.Problem(model, tank.inputs, ["V"], criteria, controls={"heat": [sensor]})
        >>> problem.all_inputs.names
        ('flow', 'k', 'error in k')
    """

    signal: Any
    noise: float = 0.0

    def __post_init__(self) -> None:
        not_negative(self.noise, f"The noise on {self.signal}")

    def __str__(self) -> str:
        return f"{self.signal} ± {self.noise:g}" if self.noise else str(self.signal)


def checked_controls(model: Any, given: Any, design: Iterable[str]) -> Controls:
    """Every control and signal as one name, checked against the model."""
    if given is None:
        return {}
    instance(given, Mapping, "controls", "a dict from each control to a list of its signals")
    controls: dict[str, tuple[Measured, ...]] = {}
    for entry, signals in given.items():
        for name, followed in _by_member(control_variables(model, entry), signals):
            if name in design:
                raise ModelError(
                    f"{name!r} is both a control and in design. Name it in one: as a control with "
                    "no signals, it keeps one value, as a design variable does."
                )
            if name in controls:
                raise InputError(f"controls gives {name!r} two laws.")
            controls[name] = tuple(dict.fromkeys(_sensors(model, followed)))
            if any(sensor.signal == name for sensor in controls[name]):
                raise ModelError(f"The control {name!r} cannot follow itself.")
    noise_of(controls)
    return controls


def noise_of(controls: Controls) -> dict[str, float]:
    """For each signal. It has one sensor, so all laws see the same reading."""
    noise: dict[str, float] = {}
    for sensor in (sensor for sensors in controls.values() for sensor in sensors):
        if noise.setdefault(sensor.signal, sensor.noise) != sensor.noise:
            raise InputError(
                f"The signal {sensor.signal!r} has a noise of {noise[sensor.signal]:g} in one "
                f"place and {sensor.noise:g} in another. It has one sensor: give it one noise."
            )
    return noise


def _by_member(members: list[tuple[str, Any]], signals: Any) -> Iterator[tuple[str, Any]]:
    """An indexed control takes one list for all, a dict by index, or a function of the index."""
    name_of_whole = members[0][0].rpartition("[")[0] or members[0][0]
    by_index = {variable.index(): name for name, variable in members}
    if isinstance(signals, Mapping) and not hasattr(signals, "parent_component"):
        for index, followed in signals.items():
            if index not in by_index:
                raise InputError(f"The control {name_of_whole!r} has no index {index!r}.")
            yield by_index[index], followed
        return
    is_rule = callable(signals) and not hasattr(signals, "parent_component")
    for name, variable in members:
        if not variable.fixed:
            index = variable.index() if isinstance(variable.index(), tuple) else (variable.index(),)
            yield name, signals(*index) if is_rule else signals


def _sensors(model: Any, signals: Any) -> Iterator[Measured]:
    is_one = isinstance(signals, str) or hasattr(signals, "parent_component")
    if is_one or not isinstance(signals, Iterable):
        signals = [signals]
    elif isinstance(signals, set):
        signals = sorted(signals, key=str)
    for each in signals:
        sensor = each if isinstance(each, Measured) else Measured(each)
        for name, _ in signal_members(model, sensor.signal):
            yield Measured(name, float(sensor.noise))
