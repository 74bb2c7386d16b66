"""What follows a solve: validation, calibration and studies of the answer."""

from uqdesign.postoptimal.studies import FailureProbability, failures_seen

__all__ = ["FailureProbability", "failures_seen"]
