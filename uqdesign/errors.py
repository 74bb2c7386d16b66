"""The exceptions and the warning that uqdesign raises."""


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


class UqDesignWarning(UserWarning):
    """A result stands, but with a caveat."""
