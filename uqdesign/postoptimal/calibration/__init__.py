"""Tunes the limits until validation shows them met."""

from uqdesign.postoptimal.calibration._calibrate import Calibration, calibrate

__all__ = ["Calibration", "calibrate"]
