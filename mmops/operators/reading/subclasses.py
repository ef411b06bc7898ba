"""The package's own pylops operators. Import this inside functions only, since it loads pylops."""

from collections.abc import Callable
from typing import Any

import pylops

from mmops.arrays import Array


class Assumed(pylops.LinearOperator):
    """An operator that acts as ``Op`` does and carries ``facts``."""

    def __init__(self, operator: Any, facts: Any) -> None:
        super().__init__(Op=operator)
        self.facts = facts

    def _matvec(self, x: Any) -> Any:
        return self.Op.matvec(x)

    def _rmatvec(self, x: Any) -> Any:
        return self.Op.rmatvec(x)


class Leaf(pylops.LinearOperator):
    """``apply(adjoint, x)`` as an operator."""

    def __init__(self, shape: tuple[int, int], dtype: Any, apply: Callable[[bool, Array], Array]) -> None:
        super().__init__(dtype=dtype, shape=shape)
        self._apply = apply

    def _matvec(self, x: Array) -> Array:
        return self._apply(False, x)

    def _rmatvec(self, x: Array) -> Array:
        return self._apply(True, x)
