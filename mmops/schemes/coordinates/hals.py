"""HALS and alternating least squares, on a block that is many small problems with one Gram matrix.

The sweeps are the accelerated HALS of Gillis and Glineur, "Accelerated multiplicative updates and
hierarchical ALS algorithms for nonnegative matrix factorization".
"""

import functools
import math

import numpy as np

from mmops.arrays import Array, inner
from mmops.kernels.coordinates import TILE, row_sweeps
from mmops.kernels.threads import spread
from mmops.linalg.semidefinite import damped_solve, pseudo_inverse, rounding_level
from mmops.majorants.gram import GramModel
from mmops.penalties.derived import scalar_kernel
from mmops.penalties.evaluators import ProxEvaluator
from mmops.schemes.coordinates.active_set import descend_faces
from mmops.schemes.coordinates.descent import coordinate_decreases
from mmops.schemes.step import Step
from mmops.tuning import HALS_TOLERANCE, HALS_TOLERANCE_ALONE


class Hals(Step):
    """Up to ``most`` sweeps over each small problem's entries, with all the problems side by side.

    ``columns`` holds the prox of each entry of a row, for sweeps in NumPy; None asks for the compiled loop.
    """

    def __init__(self, model: GramModel, most: int, columns: list[ProxEvaluator | None] | None) -> None:
        super().__init__(model.local)
        self.model, self.most, self.columns = model, most, columns
        self.tolerance = HALS_TOLERANCE if self.local.cofactors else HALS_TOLERANCE_ALONE
        self.scalar = scalar_kernel(self.local.prox) if columns is None else None

    def take(self) -> float:
        local, model = self.local, self.model
        model.renew()
        before = local.prox_value()
        x = model.rows(local.x).copy()
        progress = self._compiled_sweeps(x) if self.columns is None else self._numpy_sweeps(x, self.columns, len(x))
        first, last, whole = progress
        if not math.isfinite(whole):
            raise local.breakdown()
        # Slow sweeps mean an ill-conditioned matrix, and with no cofactor to wait for it pays to solve outright.
        if not local.cofactors and last > 1e3 * self.tolerance * first:
            descend_faces(model, x, self.columns is None)
        after = local.prox.value(model.flat(x)) if local.prox else 0.0
        model.publish(x, whole / 2 if local.convex_prox else min(whole / 2, abs(before - after)), after)
        return first / 2

    def predicted_decrease(self) -> float:
        model = self.model
        model.renew()
        x = model.rows(self.local.x)
        gradient = model.flat(model.gradient(x)).astype(x.dtype, copy=False)
        return coordinate_decreases(self.local, gradient, model.flat(np.broadcast_to(model.diagonal, x.shape)))[1]

    def magnitudes(self) -> tuple[float, float]:
        self.model.renew()
        return self.model.magnitudes()

    def _compiled_sweeps(self, x: Array) -> Array:
        assert self.scalar is not None
        model, (scalar, coefficients) = self.model, self.scalar
        gram = np.zeros((model.width, -(-model.width // 4) * 4))
        gram[:, : model.width] = model.gram
        diagonal = np.atleast_2d(model.diagonal)
        ridge = np.full(diagonal.shape, model.ridge)
        arguments = (x, model.linear, gram, ridge, diagonal, model.shape[2], self.most, self.tolerance, *coefficients)
        cost = min(self.most, 4) * compiled_sweep_cost(model)
        run = functools.partial(spread, row_sweeps(scalar), -(-model.count // TILE), cost, *arguments)
        if not (parts := run(wait=False)) and self._stand_ins is not None:
            return self._numpy_sweeps(x, self._stand_ins, TILE)
        return np.asarray(np.sum(parts or run(), axis=0))

    @functools.cached_property
    def _stand_ins(self) -> list[ProxEvaluator | None] | None:
        return column_proxes(self.model)

    def _numpy_sweeps(self, rows: Array, columns: list[ProxEvaluator | None], tile: int) -> Array:
        """Each run of ``tile`` problems stops by its own progress."""
        model, starts = self.model, np.arange(0, len(rows), tile)
        x, linear = rows.T.copy(), model.linear.T.copy()
        diagonal, ridge = (np.broadcast_to(part, rows.shape).T for part in (model.diagonal, model.ridge))
        steps = (1 / diagonal).clip(max=float(np.finfo(x.dtype).max) ** 0.9).astype(x.dtype, order="C")
        (first, last), whole, going = np.zeros((2, starts.size)), 0.0, np.ones(starts.size, bool)
        for sweep in range(self.most):
            old = x.copy()
            for i, function in enumerate(columns):
                gradient = np.einsum("nk,kn->n", model.gram[:, i], x) if model.stacked else model.gram[i] @ x
                gradient += linear[i]
                if model.fit.others:
                    gradient += ridge[i] * x[i]
                x[i] -= steps[i] * gradient
                if function is not None:
                    function.prox(entries := x[i], steps[i], entries)
            if not going.all():
                np.copyto(x, old, where=~np.repeat(going, tile)[: len(rows)])
            progress = np.add.reduceat(np.sum(diagonal * (x - old) ** 2, axis=0, dtype=float), starts)
            first, last = first if sweep else progress, np.where(going, progress, last)
            whole += progress.sum()
            going &= ~(progress <= self.tolerance * first)
            if not going.any():
                break
        rows[...] = x.T
        return np.array([first.sum(), last.sum(), whole])


def column_proxes(model: GramModel) -> list[ProxEvaluator | None] | None:
    """The prox of each entry of a row, over all the rows. None if the prox cannot be split so."""
    prox, places = model.local.prox, model.rows(np.arange(model.local.size)).T.copy()
    columns = [prox and prox.restrict(index) for index in places]
    return None if prox is not None and None in columns else columns


class AlternatingLeastSquares(Step):
    """Solves every small problem outright."""

    exact = True

    def __init__(self, model: GramModel) -> None:
        super().__init__(model.local)
        self.model = model

    def take(self) -> float:
        model, eps = self.model, self.point.model.eps
        x, gradient, predicted = self._here()
        if model.stacked or np.ndim(model.ridge):
            move = np.concatenate([damped_solve(model.hessians(rows), -gradient[rows], eps) for rows in model.chunks()])
        else:
            move = gradient @ -pseudo_inverse(model.hessians(slice(1))[0], rounding_level(model.width, eps)).T
        decrease = -inner(gradient, move) / 2
        if not math.isfinite(decrease):
            raise self.local.breakdown()
        model.publish((x + move).astype(x.dtype, copy=False), decrease)
        return predicted

    def predicted_decrease(self) -> float:
        return self._here()[2]

    def magnitudes(self) -> tuple[float, float]:
        self.model.renew()
        return self.model.magnitudes()

    def _here(self) -> tuple[Array, Array, float]:
        local, model = self.local, self.model
        model.renew()
        x = model.rows(local.x)
        # With no cofactor, further steps are there to mend the Gram matrix's rounding, so they need the true gradient.
        gradient = model.gradient(x) if local.cofactors else model.rows(local.gradient()).astype(model.precise)
        return x, gradient, inner(gradient, gradient / model.diagonal) / 2


def compiled_sweep_cost(model: GramModel) -> float:
    """Roughly the nanoseconds of one sweep. Few problems leave the vector units idle."""
    return (model.count + 24) * model.width * (0.06 * model.width + 0.5)
