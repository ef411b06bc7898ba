"""The base of expression nodes: a shape, children and a text. Terms depend on nothing more."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mmops.arrays import Shape
from mmops.errors import ModelError
from mmops.modelling import graphs
from mmops.modelling.notation import Text

# A shared subtree counts once for each use, since it is applied once for each.
MAX_NODES = 1_000_000

# Each variable's name in a problem.
Names = Mapping[Any, str]


class Node:
    """``_varies`` says whether the subtree holds a variable, and ``_nodes`` is the size of the subtree."""

    def __init__(self, shape: Shape, children: Sequence["Node"] = ()) -> None:
        self._shape, self._children = shape, children
        self._varies: bool = any(child._varies for child in children)
        self._nodes: int = 1 + sum(child._nodes for child in children)
        if self._nodes > MAX_NODES:
            raise ModelError(f"An expression may have at most {MAX_NODES:,} parts; stack its operators into fewer.")

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self._shape

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self._shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._shape)

    def __repr__(self) -> str:
        return self._text({})

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._nodes <= graphs.SHALLOW:
            return super().__reduce_ex__(protocol)
        return graphs.rebuilt, (graphs.flattened(self),)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def _text(self, names: Names) -> str:
        return self._written(names, 6).words

    def _written(self, names: Names, depth: int) -> Text:
        return self._write(names, depth - 1) if depth > 0 or not self._children else Text("…")

    def _write(self, names: Names, depth: int) -> Text:
        raise NotImplementedError
