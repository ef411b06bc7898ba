"""Updates of a block that is many small problems with one Gram matrix.

The sweeps are the accelerated HALS of Gillis and Glineur, "Accelerated multiplicative updates and
hierarchical ALS algorithms for nonnegative matrix factorization".
"""

import math

import numpy as np

from mmops.arrays import Array, inner
from mmops.kernels.coordinates import TILE, row_sweeps
from mmops.kernels.threads import spread
from mmops.linalg.semidefinite import damped_solve, pseudo_inverse, rounding_level
from mmops.majorants.gram import GramModel
from mmops.penalties.derived import scalar_kernel
from mmops.penalties.evaluators import ProxEvaluator
from mmops.schemes.coordinates.scalar_prox import promise
from mmops.schemes.coordinates.small_solves import descend_faces
from mmops.schemes.update import Update

# A visit ends once a sweep's progress is this share of the first one's: beside partners that move, and alone.
SHRINK, SHRINK_ALONE = 1e-2, 1e-6


class GramSweeps(Update):
    """Up to ``most`` sweeps over each small problem's entries, with all the problems side by side.

    ``columns`` holds the prox of each entry of a row, for sweeps in NumPy; None asks for the compiled loop.
    """

    def __init__(self, model: GramModel, most: int, columns: list[ProxEvaluator | None] | None) -> None:
        super().__init__(model.block)
        self.model, self.most, self.columns = model, most, columns
        self.shrink = SHRINK if self.block.partners else SHRINK_ALONE
        self.scalar = scalar_kernel(self.block.prox) if columns is None else None

    def step(self) -> float:
        block, model = self.block, self.model
        model.renew()
        before = block.prox_value()
        x = model.rows(block.x).copy()
        first, last, whole = self._compiled_sweeps(x) if self.columns is None else self._numpy_sweeps(x)
        if not math.isfinite(whole):
            raise block.blame()
        # Slow sweeps mean an ill-conditioned matrix, and with no partner to wait for it pays to solve outright.
        if not block.partners and last > 1e3 * self.shrink * first:
            descend_faces(model, x, self.columns is None)
        after = block.prox.value(model.flat(x)) if block.prox else 0.0
        convex = block.prox is None or bool(block.prox.convex and block.prox.convex.value)
        model.publish(x, whole / 2 if convex else min(whole / 2, abs(before - after)), after)
        return first

    def residual(self) -> float:
        model = self.model
        model.renew()
        x = model.rows(self.block.x)
        gradient = model.flat(model.gradient(x)).astype(x.dtype, copy=False)
        return promise(self.block, gradient, model.flat(np.broadcast_to(model.diagonal, x.shape)))[1]

    def extent(self) -> tuple[float, float]:
        self.model.renew()
        return self.model.extent()

    def _compiled_sweeps(self, x: Array) -> Array:
        assert self.scalar is not None
        model, (scalar, coefficients) = self.model, self.scalar
        gram = np.zeros((model.width, -(-model.width // 4) * 4))
        gram[:, : model.width] = model.gram
        diagonal = np.atleast_2d(model.diagonal)
        ridge = np.full(diagonal.shape, model.ridge)
        arguments = (x, model.linear, gram, ridge, diagonal, model.shape[2], self.most, self.shrink, *coefficients)
        cost = min(self.most, 4) * compiled_sweep_cost(model)
        return np.sum(spread(row_sweeps(scalar), -(-model.count // TILE), cost, *arguments), axis=0)

    def _numpy_sweeps(self, rows: Array) -> Array:
        assert self.columns is not None
        model = self.model
        x, linear = rows.T.copy(), model.linear.T.copy()
        diagonal, ridge = (np.broadcast_to(part, rows.shape).T for part in (model.diagonal, model.ridge))
        steps = (1 / diagonal).clip(max=float(np.finfo(x.dtype).max) ** 0.9).astype(x.dtype, order="C")
        progress: list[float] = []
        while len(progress) < self.most and not (progress and progress[-1] <= self.shrink * progress[0]):
            old = x.copy()
            for i, function in enumerate(self.columns):
                pull = np.einsum("nk,kn->n", model.gram[:, i], x) if model.stacked else model.gram[i] @ x
                pull += linear[i]
                if model.fit.others:
                    pull += ridge[i] * x[i]
                x[i] -= steps[i] * pull
                if function is not None:
                    function.prox(entries := x[i], steps[i], entries)
            progress.append(float(np.sum(diagonal * (x - old) ** 2)))
        rows[...] = x.T
        return np.array([progress[0], progress[-1], sum(progress)])


class GramSolve(Update):
    """Solves every small problem outright: a step of alternating least squares."""

    exact = True

    def __init__(self, model: GramModel) -> None:
        super().__init__(model.block)
        self.model = model

    def step(self) -> float:
        model, eps = self.model, self.point.model.eps
        x, gradient, residual = self._here()
        if model.stacked or np.ndim(model.ridge):
            move = np.concatenate([damped_solve(model.hessians(rows), -gradient[rows], eps) for rows in model.chunks()])
        else:
            move = gradient @ -pseudo_inverse(model.hessians(slice(1))[0], rounding_level(model.width, eps)).T
        gain = -inner(gradient, move) / 2
        if not math.isfinite(gain):
            raise self.block.blame()
        model.publish((x + move).astype(x.dtype, copy=False), gain)
        return residual

    def residual(self) -> float:
        return self._here()[2]

    def extent(self) -> tuple[float, float]:
        self.model.renew()
        return self.model.extent()

    def _here(self) -> tuple[Array, Array, float]:
        block, model = self.block, self.model
        model.renew()
        x = model.rows(block.x)
        # With no partner, further steps are there to mend the Gram matrix's rounding, so they need the true gradient.
        gradient = model.gradient(x) if block.partners else model.rows(block.gradient()).astype(model.precise)
        return x, gradient, inner(gradient, gradient / model.diagonal)


def compiled_sweep_cost(model: GramModel) -> float:
    """Roughly the nanoseconds of one sweep. Few problems leave the vector units idle."""
    return (model.count + 24) * model.width * (0.06 * model.width + 0.5)
