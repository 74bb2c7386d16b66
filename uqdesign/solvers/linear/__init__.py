"""Linear and mixed-integer linear models, as sparse matrices for HiGHS."""

from uqdesign.solvers.linear._corners import Corners, violated_corners
from uqdesign.solvers.linear._highs import CLOSED, FINE_INTEGERS, HIGHS, USUAL_GAP
from uqdesign.solvers.linear._problem import LinearProblem
from uqdesign.solvers.linear._samples import Resolver
from uqdesign.solvers.linear._tree import solved_on_a_tree

__all__ = [
    "CLOSED",
    "FINE_INTEGERS",
    "HIGHS",
    "USUAL_GAP",
    "Corners",
    "LinearProblem",
    "Resolver",
    "solved_on_a_tree",
    "violated_corners",
]
