"""The budget of the work on this thread: its deadline, its executor and any allowance of work.

A public function opens a budget with `budgeted`. Every loop and solver call below it asks
`time_left` or `check_time`, so no function has to pass a limit on.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from uqdesign.errors import InputError, SolveError
from uqdesign.support._checks import positive

# Past a deadline, this is allowed once for checking and reporting what has been found.
_OVERTIME_SECONDS = 3.0


class OutOfTimeError(SolveError):
    """The time limit passed before there was anything to return."""

    def __str__(self) -> str:
        return (
            "The time limit passed before a feasible design was found. Raise time_limit, or any "
            "limit among the options of your solver."
        )


class OutOfWorkError(Exception):
    """A check that the user did not ask for has used up its allowance."""


@dataclass
class Allowance:
    """Work that may still be done, in estimated microseconds.

    The estimates come from counts and not from a clock, so a seed fixes where it runs out.
    """

    microseconds: float

    def spend(self, microseconds: float) -> None:
        if microseconds > self.microseconds:
            raise OutOfWorkError
        self.microseconds -= microseconds


@dataclass
class _TimeLimit:
    """A deadline with its overtime, inside any limit that was already running."""

    deadline: float = math.inf
    outer: "_TimeLimit | None" = None
    overtime_began: float | None = None

    def end_of_overtime(self) -> float:
        """Overtime runs from when the deadline is first seen to have passed."""
        self.begin_overtime(at=time.monotonic())
        began = self.deadline if self.overtime_began is None else self.overtime_began
        outer_end = math.inf if self.outer is None else self.outer.end_of_overtime()
        return min(began + _OVERTIME_SECONDS, outer_end)

    def begin_overtime(self, at: float) -> None:
        if self.overtime_began is None and time.monotonic() > self.deadline:
            self.overtime_began = max(at, self.deadline)
        if self.outer is not None:
            self.outer.begin_overtime(at)


@dataclass
class _Workers:
    executor: Executor
    used: bool = False


@dataclass(frozen=True)
class Budget:
    limit: _TimeLimit
    deadline: float = math.inf
    """That of the limit or, in overtime, the end of the overtime."""
    workers: _Workers | None = None
    allowance: Allowance | None = None

    @property
    def left_executor_idle(self) -> bool:
        """Whether it has an executor that no work has asked for."""
        return self.workers is not None and not self.workers.used


_UNLIMITED = Budget(_TimeLimit())
_budget: ContextVar[Budget] = ContextVar("budget", default=_UNLIMITED)


def budgeted(
    time_limit: float | None = None, executor: Executor | None = None
) -> contextlib.AbstractContextManager[Budget]:
    """A budget from a user's arguments. A limit or an executor that is already in force stays."""
    budget = _budget.get()
    if time_limit is not None and time_limit != math.inf:
        budget = _shortened(budget, positive(time_limit, "time_limit"))
    if executor is not None:
        budget = replace(budget, workers=_Workers(as_executor(executor)))
    return _in_force(budget)


def on_a_worker(seconds: float) -> contextlib.AbstractContextManager[Budget]:
    """A fresh budget. A forked process would otherwise keep the one that it was started under."""
    return _in_force(_shortened(_UNLIMITED, seconds))


def within_share(share: float) -> contextlib.AbstractContextManager[Budget]:
    """For a part of the work that may take only this share of the time that is left."""
    return _in_force(_shortened(_budget.get(), share * time_left()))


@contextlib.contextmanager
def overtime() -> Iterator[None]:
    """For work that makes a result usable. It may go a few seconds past the deadline."""
    budget = _budget.get()
    try:
        with _in_force(replace(budget, deadline=budget.limit.end_of_overtime())):
            yield
    finally:
        # If the deadline passed in here, the overtime has been running since then.
        budget.limit.begin_overtime(at=-math.inf)


def uninterrupted() -> contextlib.AbstractContextManager[Budget]:
    """For one call that is sure to be short, and that a time limit would make slower."""
    return _in_force(_UNLIMITED)


def locally() -> contextlib.AbstractContextManager[Budget]:
    """For work that is too small to send to the executor."""
    return _in_force(replace(_budget.get(), workers=None))


def within(allowance: Allowance) -> contextlib.AbstractContextManager[Budget]:
    """For work that is to stop when this is spent. It stays here, where that can be counted."""
    return _in_force(replace(_budget.get(), workers=None, allowance=allowance))


def spend(microseconds: float) -> None:
    """Call this before work that no plan could foresee. Raises OutOfWorkError."""
    allowance = _budget.get().allowance
    if allowance is not None:
        allowance.spend(microseconds)


def time_left() -> float:
    """In seconds, and never negative."""
    return max(_budget.get().deadline - time.monotonic(), 0.0)


def check_time() -> None:
    if not time_left():
        raise OutOfTimeError


def current_executor() -> Executor | None:
    """The budget's executor, for work that is about to be sent to it."""
    workers = _budget.get().workers
    if workers is None:
        return None
    workers.used = True
    return workers.executor


def as_executor(executor: Any) -> Executor:
    """A user's executor, checked. A Dask client gives the executor that it wraps."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), or a "
            f"Dask client, not {executor!r}."
        )
    return executor


def _shortened(budget: Budget, seconds: float) -> Budget:
    deadline = min(budget.deadline, time.monotonic() + seconds)
    return replace(budget, limit=_TimeLimit(deadline, budget.limit), deadline=deadline)


@contextlib.contextmanager
def _in_force(budget: Budget) -> Iterator[Budget]:
    token = _budget.set(budget)
    try:
        yield budget
    finally:
        _budget.reset(token)
