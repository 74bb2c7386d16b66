"""Tunes the limits until validation shows them met."""

from uqdesign.postoptimal.calibration._calibrate import Calibration, calibrate
from uqdesign.postoptimal.calibration._tuning import AIM

__all__ = ["AIM", "Calibration", "calibrate"]
