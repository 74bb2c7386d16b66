"""Takes aliased and fixed variables out of a model before it is solved."""

from uqdesign.model.presolve._presolve import Presolve

__all__ = ["Presolve"]
