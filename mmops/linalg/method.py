"""What every way of factoring the saddle-point system [H, Lᵀ; L, −W⁻¹] shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmops.arrays import Array
from mmops.linalg.rows import Matrix, Rows, RowWeights

# Nanoseconds for one floating-point operation in a large matrix product.
FLOP_NS = 0.03


@dataclass(frozen=True)
class Pattern:
    """What stays fixed: L, the part P of H = P + Diag(h), and the pattern of the weights' directions."""

    rows: Rows
    fixed: Matrix | None = None
    directions: Matrix | None = None
    # Compiled loops may be used.
    compiled: bool = False


class Scaling(NamedTuple):
    """The squares of scales that equilibrate L, and a typical weight in those units.

    They decide only the size of regularisations, and the order of pivots.
    """

    columns: Array
    rows: Array
    typical_weight: float


@dataclass(frozen=True)
class Values:
    """What changes: h and W. A well-conditioned system never asks for its ``scaling``, which costs several passes."""

    diagonal: Array
    weights: RowWeights
    scaling: Callable[[], Scaling]


class Method(ABC):
    """One factorisation, analysed for a `Pattern`. It may regularise: its caller refines the solutions."""

    name: str
    # Predicted nanoseconds for `factor` and for `solve`, and bytes held.
    cost: float
    solve_cost: float
    memory: float

    @abstractmethod
    def factor(self, values: Values) -> None: ...

    @abstractmethod
    def solve(self, g: Array, r: Array) -> tuple[Array, Array]:
        """x and y with H x + Lᵀ y = g and L x − W⁻¹ y = r."""


def heavy(counts: Array, length: int) -> Array:
    """Which of the rows with these numbers of entries are so few and so long that they belong in a border."""
    found = np.flatnonzero(counts > max(16.0, 3 * length**0.5))
    return found if len(found) <= min(200, len(counts) // 4) else found[:0]


class Bordered:
    """Solves with [M, C; Cᵀ, E], for a few dense columns C, by the Schur complement E − Cᵀ M⁻¹ C."""

    def __init__(self, solve_core: Callable[[Array], Array], border: Array, corner: Array) -> None:
        self.solve_core, self.border = solve_core, border
        self.solved = solve_core(border)
        schur = corner - border.T @ self.solved
        sizes = np.maximum(np.abs(np.diagonal(schur)), 1e-16 * np.abs(np.diagonal(corner)))
        self.scales = np.where(sizes > 0, sizes, 1.0) ** -0.5
        self.factor, self.pivots, _ = lapack.dgetrf(schur * self.scales * self.scales[:, None])
        pivots = np.einsum("ii->i", self.factor)
        pivots[np.abs(pivots) < 1e-14] = 1e-8

    def __call__(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        side = self.scales * (bottom - top @ self.solved)
        second = self.scales * lapack.dgetrs(self.factor, self.pivots, side)[0]
        return self.solve_core(top) - self.solved @ second, second
