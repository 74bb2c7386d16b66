"""Plain functions of the uncertain parameters, and their propagation."""

from uqdesign.responses._propagation import Propagation, propagate
from uqdesign.responses._response import Response, check_response
from uqdesign.responses.rare import LEAST_BUDGET, Failures, Gaussian, Mixture, sample_failures

__all__ = [
    "LEAST_BUDGET",
    "Failures",
    "Gaussian",
    "Mixture",
    "Propagation",
    "Response",
    "check_response",
    "propagate",
    "sample_failures",
]
