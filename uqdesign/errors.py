"""The exceptions and the warning that uqdesign raises."""

from typing import Any


class UqDesignError(Exception):
    """Base of every error that uqdesign raises.

    Examples:
        >>> import uqdesign as uq
        >>> try:
        ...     uq.Uniform(2, 1)
        ... except uq.UqDesignError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(UqDesignError, ValueError):
    """An argument, a distribution or a file is not valid.

    Examples:
        >>> import uqdesign as uq
        >>> try:
        ...     uq.Normal(10, -1)
        ... except uq.InputError as error:
        ...     print(type(error).__name__)
        InputError
    """


class ModelError(UqDesignError, ValueError):
    """The Pyomo model cannot be used as it stands, or lacks a component that was named.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> try:
        ...     uq.Problem(tank.build_model(), tank.inputs, design=["volume"])
        ... except uq.ModelError as error:
        ...     print(type(error).__name__)
        ModelError
    """


class SolveError(UqDesignError, RuntimeError):
    """A solver stopped without an optimum.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> try:
        ...     uq.solve(tank.under(uq.MinMean("x", 0.999)), uq.Nominal())
        ... except uq.SolveError as error:
        ...     print(type(error).__name__)
        InfeasibleError
    """


class InfeasibleError(SolveError):
    """No design satisfies the constraints and the limits.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> try:
        ...     uq.solve(tank.under(uq.MinMean("x", 0.999)), uq.Nominal())
        ... except uq.InfeasibleError as error:
        ...     print(type(error).__name__)
        InfeasibleError
    """


class EvaluationError(UqDesignError, RuntimeError):
    """A response raised or gave no finite number, or all of a simulator's first runs failed.

    Args:
        message: What went wrong.
        sample: The parameter values at which it did.
        evaluations: A DataFrame of the samples that did succeed, with their values.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> broken = uq.Response(lambda x: x["k"].where(x["k"] > 2), tank.inputs)
        >>> try:
        ...     uq.propagate(broken, uq.Sobol(8))
        ... except uq.EvaluationError as error:
        ...     print(type(error).__name__)
        EvaluationError
    """

    def __init__(self, message: str, sample: Any = None, evaluations: Any = None) -> None:
        super().__init__(message)
        self.sample, self.evaluations = sample, evaluations


class UqDesignWarning(UserWarning):
    """A result stands, but with a caveat.

    Examples:
        >>> import uqdesign as uq
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=uq.UqDesignWarning):
        ...     import pandas as pd
        ...     few = uq.Uncertainty.from_data(pd.DataFrame({"k": [1.9, 2.3, 2.0, 1.6, 2.1]}))
    """
