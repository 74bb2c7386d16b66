"""Plain functions of the uncertain parameters, and their propagation."""

from uqdesign.responses._propagation import Propagation, propagate
from uqdesign.responses._response import Response, check_response

__all__ = ["Propagation", "Response", "check_response", "propagate"]
