"""The design problem by Newton steps on the kernel, with a Schur complement in the design."""

from uqdesign.solvers.compiled.schur._problem import SchurProblem

__all__ = ["SchurProblem"]
