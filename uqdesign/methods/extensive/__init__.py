"""The extensive form: its starts, its solve, its diagnosis, and the recovery of its policy."""

from uqdesign.methods.extensive._method import ExtensiveForm, optimum_of
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._pricing import Priced

__all__ = ["ExtensiveForm", "Optimum", "Priced", "optimum_of"]
