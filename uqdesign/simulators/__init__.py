"""A plant that can only be run: its runs, the surrogate that is fitted to them, and its policy.

Read `_simulator` first, then `_goal`, `_fits`, `_emulator` and `_policy`.
"""

from uqdesign.simulators._classifiers import CRASHES, better_at_the_edge, crash_classifier
from uqdesign.simulators._emulator import Emulator, Prediction, Sample, Settings
from uqdesign.simulators._fits import Fit, shared_fit
from uqdesign.simulators._goal import Goal
from uqdesign.simulators._log import DESIGN, Run
from uqdesign.simulators._policy import SimulatorPolicy, planned_variables
from uqdesign.simulators._simulator import Simulator
from uqdesign.simulators._space import Space
from uqdesign.simulators._stand_in import StandIn

__all__ = [
    "CRASHES",
    "DESIGN",
    "Emulator",
    "Fit",
    "Goal",
    "Prediction",
    "Run",
    "Sample",
    "Settings",
    "Simulator",
    "SimulatorPolicy",
    "Space",
    "StandIn",
    "better_at_the_edge",
    "crash_classifier",
    "planned_variables",
    "shared_fit",
]
