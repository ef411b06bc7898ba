"""An immutable sequence that grows in constant time."""

import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_growing = threading.Lock()


class Chain(Sequence[T]):
    """A prefix of a shared list, so that ``sum`` over n terms takes O(n) time and not O(n²)."""

    def __init__(self, items: list[T]) -> None:
        self._items, self._length = items, len(items)

    def extended(self, more: Iterable[T]) -> "Chain[T]":
        more = list(more)
        with _growing:
            items = self._items if len(self._items) == self._length else self._items[: self._length]
            items.extend(more)
            return Chain(items)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[T]:
        return itertools.islice(self._items, self._length)

    def __getitem__(self, position: Any) -> Any:
        return self._items[range(self._length)[position]]

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, (list(self),)
