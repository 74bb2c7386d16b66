"""The method of smoothed probabilities: a search over the design, by trials."""

from uqdesign.methods.smoothed._method import SmoothedProbability
from uqdesign.methods.smoothed._trials import Trials

__all__ = ["SmoothedProbability", "Trials"]
