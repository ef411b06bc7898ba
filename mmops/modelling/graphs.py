"""Visit and pickle expression graphs of any depth, without recursion."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

from mmops.modelling.chain import Chain

Node = TypeVar("Node", bound=Any)
# A node's class, its attributes, and its children: each the node itself or the number of an earlier record.
Record: TypeAlias = tuple[type, dict[str, Any], list[Any]]

# Pickle may recurse through a graph of up to this many nodes.
SHALLOW = 24


def walk(roots: Sequence[Node], skip: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """Yield each node once, children first. A node to ``skip`` is left out with all that lies under it."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen and not (skip and skip(node)):
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((child, False) for child in reversed(node._children))


def flattened(root: Any) -> list[Record]:
    """The large nodes under ``root`` as a flat list. Small ones, such as variables, keep their identity."""
    numbers: dict[int, int] = {}
    records: list[Record] = []
    for node in walk([root], lambda node: node._nodes <= SHALLOW):
        state = {name: value for name, value in node.__getstate__().items() if name != "_children"}
        records.append((type(node), state, [numbers.get(id(child), child) for child in node._children]))
        numbers[id(node)] = len(numbers)
    return records


def rebuilt(records: list[Record]) -> Any:
    """The inverse of `flattened`."""
    nodes: list[Any] = []
    for cls, state, children in records:
        node: Any = object.__new__(cls)
        vars(node).update(state, _children=Chain([nodes[c] if isinstance(c, int) else c for c in children]))
        nodes.append(node)
    return nodes[-1]
