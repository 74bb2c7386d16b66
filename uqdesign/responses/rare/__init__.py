"""The probability of a rare failure, by adaptive importance sampling in normal scores."""

from uqdesign.responses.rare._mixture import Gaussian, Mixture
from uqdesign.responses.rare._sampler import LEAST_BUDGET, Failures, sample_failures

__all__ = ["LEAST_BUDGET", "Failures", "Gaussian", "Mixture", "sample_failures"]
