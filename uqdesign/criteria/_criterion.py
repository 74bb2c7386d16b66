"""What losses and limits have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar

from uqdesign.errors import InputError

# In place of an output's name: the cost that is minimised, losses included.
COST = ""


@dataclass(frozen=True)
class Criterion:
    """The base class of every loss and limit, each a statement about the quality of a design.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.

    Examples:
        >>> import uqdesign as uq
        >>> isinstance(uq.MinMean("x", 0.8), uq.Criterion)
        True
    """

    output: str

    names_an_output: ClassVar[bool] = True
    """Whether `output` is one of the model's own, and not the cost or one that it adds."""

    def __post_init__(self) -> None:
        output: Any = self.output
        if hasattr(output, "parent_component"):
            object.__setattr__(self, "output", output.name)
        elif not isinstance(output, str) or output == COST:
            raise InputError(
                f"The output of {type(self).__name__} must name a Var, an Expression or the "
                f"Objective, but is {output}. Add a formula to the model as an Expression first."
            )

    def _argument(self, name: str) -> str:
        """How messages refer to one of this criterion's arguments."""
        return f"{name} of {type(self).__name__}({self.output!r})"
