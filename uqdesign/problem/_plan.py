"""The `Plan` interface, for a plant that is not operated by optimising its model at each sample."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

from uqdesign.operation import ModelPolicy, PlantPolicy
from uqdesign.problem._sources import PlantKind
from uqdesign.support import Block

if TYPE_CHECKING:
    from uqdesign.problem._solution import Solution
    from uqdesign.problem._task import Task


class Plan(ABC):
    """What its method has found besides the design. It is saved with the solution."""

    key: ClassVar[str]
    """Its name in a saved file."""
    plants: ClassVar[PlantKind]

    @property
    def error(self) -> float:
        """How far the objective may be from that of the real policy, in its own units."""
        return 0.0

    @abstractmethod
    def policy(self, task: "Task", plain: ModelPolicy) -> PlantPolicy:
        """In place of the policy that would optimise the model."""

    @abstractmethod
    def standing(self, solution: "Solution") -> str | None:
        """Sentences on how good the design is and how it was found, if not the usual ones."""

    @abstractmethod
    def operation(self, solution: "Solution") -> list[Block]:
        """How the plant is to be operated, apart from any control laws."""

    @abstractmethod
    def disagreement(self, solution: "Solution") -> str:
        """A sentence for a validation whose objective is not the solution's."""

    @abstractmethod
    def on_inoperable(self, solution: "Solution") -> str:
        """A sentence on how far the policy, and not the design, may be to blame for a sample."""

    @abstractmethod
    def as_json(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, saved: dict[str, Any]) -> Self: ...
