"""How to make a solver like the user's, so that theirs is never run, and workers get one too."""

import contextlib
import copy
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.fileutils import PathData
from pyomo.opt import SolverFactory

from uqdesign.errors import InputError
from uqdesign.solvers.linear import FINE_INTEGERS, HIGHS
from uqdesign.support import unlogged

# Users may give the name of the package that they installed, for the name that Pyomo knows.
_ALIASES = {"highspy": "highs", "pyomo-pounce": "pounce", "pyscipopt": "scip_direct"}


@dataclass(frozen=True)
class Recipe:
    """It holds no handle of a solver that has run, so it can be sent to another process."""

    name: str
    make: Callable[[], Any]
    options: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    """What the user changed in the `config` of one of Pyomo's newer interfaces."""
    executable: str | None = None
    is_configured: bool = False
    """Whether the user set anything that its name alone would not bring back."""

    @classmethod
    def of(cls, solver: Any) -> "Recipe":
        if isinstance(solver, str):
            name = _ALIASES.get(solver, solver)
            options = HIGHS | FINE_INTEGERS if name in ("highs", "appsi_highs") else {}
            return cls(name, partial(_by_name, name), options)
        if not hasattr(solver, "solve"):
            raise InputError(f"solver must be a Pyomo solver or its name, not {solver!r}.")
        options = dict(_options_of(solver).items())
        make: Callable[[], Any] = partial(_copy_of, solver)
        config = {}
        if any(kind.__module__.startswith("pyomo.") for kind in type(solver).__mro__):
            # A class of the user's own may need arguments.
            with contextlib.suppress(TypeError), unlogged("pyomo"):
                config = _changes(solver, type(solver)())
                make = type(solver)
        executable = getattr(solver, "_user_executable", None)
        is_configured = bool(set(options) - {"solver"} or config or executable)
        return cls(_name_of(solver), make, options, config, executable, is_configured)

    def solver(self, options: dict[str, Any]) -> Any:
        """A new one for each call, since the options of one call would stay in it for the next."""
        # A worker may not have imported Pyomo's writers and readers yet.
        _register_solvers(self.name)
        with unlogged("pyomo"):
            solver = self.make()
        for key, value in self.config.items():
            solver.config[key] = value
        if self.executable:
            solver.set_executable(self.executable, validate=False)
        its_options = _options_of(solver)
        for key, value in options.items():
            its_options[key] = value
        return solver


def _copy_of(solver: Any) -> Any:
    """For a class that is not Pyomo's. The copy has options of its own."""
    twin = copy.copy(solver)
    if hasattr(solver, "options"):
        twin.options = copy.copy(solver.options)
    return twin


def _options_of(solver: Any) -> Any:
    """The mapping that holds them, which each of Pyomo's interfaces keeps in another place."""
    own = [name for name in dir(solver) if name.endswith("_options") and name[0] != "_"]
    places = [(solver, "options"), (getattr(solver, "config", None), "solver_options")]
    for owner, name in [*places, *((solver, name) for name in own)]:
        options = getattr(owner, name, None)
        if hasattr(options, "items"):
            return options
    return {}


def _changes(solver: Any, fresh: Any) -> dict[str, Any]:
    config = getattr(solver, "config", None)
    if not isinstance(config, ConfigDict):
        return {}
    mine, usual = (
        {key: str(v.path()) if isinstance(v, PathData) else v for key, v in each.value().items()}
        for each in (config, fresh.config)
    )
    # The rest are set for each call, or left over from the user's last.
    ours = {"solver_options", "load_solutions", "load_solution", "timer"}
    return {key: mine[key] for key in usual.keys() - ours if mine[key] != usual[key]}


def _name_of(solver: Any) -> str:
    """Return the name under which `SolverFactory` would make a solver like this one."""
    appsi = "appsi_" if ".appsi." in str(type(solver).__mro__) else ""
    classes = [c.__name__ for c in type(solver).__mro__ if "Legacy" not in c.__name__]
    return appsi + str(getattr(solver, "name", None) or classes[0].lower())


def is_registered(name: str) -> bool:
    """Whether Pyomo knows this name. It would take any other as a program to run."""
    _register_solvers(name)
    return name in SolverFactory


def _register_solvers(name: str) -> None:
    import pyomo.environ  # noqa: F401

    if name == "pounce" and importlib.util.find_spec("pyomo_pounce"):
        try:
            import pyomo_pounce  # noqa: F401
        except ImportError as error:
            raise InputError(
                f"The package pyomo-pounce is installed, but cannot be imported: {error}. Its "
                "version may not match that of pounce-solver. Install uqdesign with its extra "
                "`pounce` for a pair that does, or leave solver= out to use the built-in solvers."
            ) from error


def _by_name(name: str) -> Any:
    _register_solvers(name)
    return SolverFactory(name)


def check_available(recipe: Recipe) -> None:
    with unlogged("pyomo"):
        available = recipe.make().available(exception_flag=False)
    if not available:
        raise InputError(
            f"Pyomo has no working solver named {recipe.name!r}. Install it, or leave solver= out "
            "to use the built-in solvers."
        )
