"""The exceptions and the warning that uqdesign raises."""

from typing import Any


class UqDesignError(Exception):
    """Base of every error that uqdesign raises."""


class InputError(UqDesignError, ValueError):
    """An argument, a distribution or a file is not valid."""


class ModelError(UqDesignError, ValueError):
    """The Pyomo model cannot be used as it stands, or lacks a component that was named."""


class SolveError(UqDesignError, RuntimeError):
    """A solver stopped without an optimum."""


class InfeasibleError(SolveError):
    """No design satisfies the constraints and the limits."""


class EvaluationError(UqDesignError, RuntimeError):
    """A response raised, or gave no finite number, at `sample`.

    `evaluations` is a DataFrame of the samples that did succeed, with their values.
    """

    def __init__(self, message: str, sample: Any = None, evaluations: Any = None) -> None:
        super().__init__(message)
        self.sample, self.evaluations = sample, evaluations


class UqDesignWarning(UserWarning):
    """A result stands, but with a caveat."""
