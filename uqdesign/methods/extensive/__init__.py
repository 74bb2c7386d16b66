"""The extensive form: its starts, its solve, its diagnosis, and the recovery of its policy."""

from uqdesign.methods.extensive._attempts import Attempts, form_of
from uqdesign.methods.extensive._exploration import Exploration
from uqdesign.methods.extensive._instance import Instance
from uqdesign.methods.extensive._method import ExtensiveForm, optimum_of
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._pricing import Priced
from uqdesign.methods.extensive._starts import nominal_optimum

__all__ = [
    "Attempts",
    "Exploration",
    "ExtensiveForm",
    "Instance",
    "Optimum",
    "Priced",
    "form_of",
    "nominal_optimum",
    "optimum_of",
]
