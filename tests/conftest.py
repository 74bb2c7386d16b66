import os

# The suite runs on several processes, whose BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import types

import pytest
from hypothesis import HealthCheck, settings

from uqdesign.support import _budget

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=[None, "pounce"], ids=["built-in", "pounce"])
def solver(request):
    """Each back end, for nonlinear problems."""
    return request.param


@pytest.fixture(params=[None, "highs"], ids=["built-in", "highs"])
def linear_solver(request):
    """Each back end, for linear and mixed-integer problems."""
    return request.param


@pytest.fixture(scope="session")
def r5():
    import uqdesign as uq
    from uqdesign.examples import reactor

    return uq.solve(reactor.build_problem(max_std=0.006), uq.SC51())


@pytest.fixture(scope="session")
def r6():
    import uqdesign as uq
    from uqdesign.examples import reactor

    return uq.solve(reactor.problem, uq.SC51())


@pytest.fixture
def time_ends(monkeypatch):
    """Makes the clock stand still, and jump past any limit after so many calls of a method."""
    now = [0.0]
    monkeypatch.setattr(_budget, "time", types.SimpleNamespace(monotonic=lambda: now[0]))

    def after(kind, method, calls):
        real, made = getattr(kind, method), []

        def counted(*given, **options):
            result = real(*given, **options)
            made.append(1)
            now[0] += 1e6 * (len(made) == calls)
            return result

        monkeypatch.setattr(kind, method, counted)

    return after
