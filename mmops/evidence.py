"""How far a derived fact can be trusted."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

T = TypeVar("T")


class Evidence(IntEnum):
    """Ordered by strength, so a conclusion has the ``min`` of its premises."""

    ESTIMATED = 0
    ASSERTED = 1
    PROVEN = 2

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Fact(Generic[T]):
    """A derived value, its evidence, and a few words on its origin for the printed plan."""

    value: T
    evidence: Evidence = Evidence.PROVEN
    origin: str = ""
