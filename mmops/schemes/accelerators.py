"""Longer steps from the history of a run: Nesterov's momentum, L-BFGS and Anderson's mixing."""

from collections import deque

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.kernels.communicator import Communicator
from mmops.kernels.fused import Pass, dot
from mmops.kernels.nesterov import next_term
from mmops.modelling.symbols import Variable

Values = dict[Variable, Array]

_SECANT = Pass(
    "y gradient s free curvature metric",
    "y = free * (gradient - y + curvature * s)",
    sums=["y * s", "y * (y / metric)"],
)
# One pass of the two-loop recursion, which also takes the product that the next one needs.
_RECURSION = Pass("q c a step b", "q = step * (q + c * a)", sums=["q * b"])


class Nesterov:
    """The momentum (tₖ − 1) / tₖ₊₁, which is zero at the start and after a restart."""

    def __init__(self) -> None:
        self._t = 1.0

    def restart(self) -> None:
        self._t = 1.0

    def momentum(self) -> float:
        before, self._t = self._t, next_term(self._t)
        return (before - 1) / self._t


class Lbfgs:
    """The inverse Hessian of Nocedal, "Updating quasi-Newton matrices with limited storage", on real vectors."""

    def __init__(self, memory: int, comm: Communicator, compiled: bool) -> None:
        self.memory, self.comm, self.compiled = memory, comm, compiled
        self.clear()

    def clear(self) -> None:
        # Each step s, the change of gradient y over it, and ⟨s, y⟩. Newest first.
        self.pairs: list[tuple[Array, Array, float]] = []
        self._pending: tuple[Array, Array] | None = None

    def drop_pending(self) -> None:
        """Forget the step that `begin_pair` noted, and keep the pairs."""
        self._pending = None

    def begin_pair(self, move: Array, gradient: Array) -> None:
        """Note a step and the gradient where it began."""
        s, y = self.pairs.pop()[:2] if len(self.pairs) == self.memory else (np.empty_like(move), np.empty_like(move))
        s[...], y[...], self._pending = move, gradient, (s, y)

    def end_pair(self, gradient: Array, free: Array, curvature: Weights, metric: Weights) -> float | None:
        """Take y on the ``free`` entries, adding a known ``curvature``. Returns ⟨y, y / metric⟩ / ⟨s, y⟩."""
        if self._pending is None:
            return None
        (s, y), self._pending = self._pending, None
        product, square = self.comm.sums(*_SECANT(self.compiled, y, gradient, s, free, curvature, metric))
        if not (product > 0 and 0 < square < np.inf):
            return None
        self.pairs.insert(0, (s, y, product))
        return square / product

    def apply(self, q: Array, step: Weights) -> None:
        """The two-loop recursion: multiply ``q`` in place by the model whose initial matrix is Diag(step)."""
        compiled, total, pairs, alphas = self.compiled, self.comm.total, self.pairs, []
        if not pairs:
            q *= step
            return
        product = dot(q, pairs[0][0], compiled)
        for k, (_, y, sy) in enumerate(pairs):
            alphas.append(total(product) / sy)
            factor, following = (1.0, pairs[k + 1][0]) if k + 1 < len(pairs) else (step, y)
            (product,) = _RECURSION(compiled, q, -alphas[k], y, factor, following)
        for k, (s, _, sy) in reversed(list(enumerate(pairs))):
            (product,) = _RECURSION(compiled, q, alphas[k] - total(product) / sy, s, 1.0, pairs[max(k - 1, 0)][1])


class Anderson:
    """Mixes the last images of a fixed-point map: Anderson, "Iterative procedures for nonlinear integral equations"."""

    def __init__(self, depth: int, comm: Communicator, eps: float) -> None:
        self.comm, self.eps = comm, eps
        # Each image of the map, and its difference from the point that was mapped.
        self.history: deque[tuple[Values, Values]] = deque(maxlen=depth)

    def mixed(self) -> Values | None:
        """The affine combination of the images under which those differences cancel best."""
        if (count := len(self.history)) < 3:
            return None
        products, latest = np.zeros((count, count)), self.history[-1][0]
        for variable in latest:
            moves = np.array([as_real(move[variable]) for _, move in self.history], float)
            own = self.comm.sum(np.einsum("ik,jk->ij", moves, moves))
            # Each variable has its own units, so each gets an equal say.
            products += own / (own.trace() or 1.0)
        if not np.isfinite(products).all():
            return None
        shares = np.linalg.solve(products + 1e3 * self.eps * np.eye(count), np.ones(count))
        pairs = list(zip((shares / shares.sum()).tolist(), self.history, strict=True))
        return {v: x + sum(share * (image[v] - x) for share, (image, _) in pairs) for v, x in latest.items()}
