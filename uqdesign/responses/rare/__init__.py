"""The probability of a rare failure, by adaptive importance sampling in normal scores."""

from uqdesign.responses.rare._mixture import Bell, Mixture
from uqdesign.responses.rare._sampler import LEAST_BUDGET, Failures, sample_failures

__all__ = ["LEAST_BUDGET", "Bell", "Failures", "Mixture", "sample_failures"]
