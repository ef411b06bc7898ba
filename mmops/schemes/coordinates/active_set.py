"""Active-set Newton steps on the small problems of a `GramModel`."""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.faces import descend_rows
from mmops.kernels.threads import spread
from mmops.linalg.semidefinite import damped_solve, rounding_level
from mmops.majorants.gram import GramModel


def descend_faces(model: GramModel, x: Array, compiled: bool) -> None:
    """Move the rows ``x`` by Newton steps on their free entries, fixing each entry that meets a kink or a bound."""
    prox, eps = model.local.prox, model.point.model.eps
    face = prox.face(model.flat(x)) if prox else None
    if prox is None or face is None or np.any(face.curvature):
        return
    free, lower, upper, slope = (
        model.rows(np.broadcast_to(part, x.size)) for part in (face.free, face.lower, face.upper, face.gradient)
    )
    # Without curvature the function lies on or below its tangent within a face, so these steps descend.
    slope, free = slope + model.gradient(x), free.copy()
    if compiled:
        diagonal = np.full(x.shape, model.diagonal * (1 + 100 * rounding_level(model.width, eps)))
        cost = model.count * model.width**2 * (5 + 0.05 * model.width)
        arguments = (model.gram, diagonal, free, slope, x, lower.copy(), upper.copy())
        if spread(descend_rows, model.count, cost, *arguments, wait=False):
            return
    for chunk in model.chunks():
        rows = np.arange(model.count)[chunk]
        while rows.size and not model.point.out_of_time():
            hessians, moving, here = model.hessians(rows), free[rows], x[rows]
            hessians *= moving[:, :, None] & moving[:, None, :]
            direction = damped_solve(hessians, -slope[rows], eps)
            bounds = np.where(direction > 0, upper[rows], lower[rows])
            distances = np.divide(bounds - here, direction, out=np.full(here.shape, np.inf), where=direction != 0)
            length = distances.min(axis=1, keepdims=True).clip(max=1)
            stopped = distances <= length
            x[rows] = np.where(stopped, bounds, (here + length * direction).clip(lower[rows], upper[rows]))
            slope[rows] *= 1 - length
            free[rows] = moving & ~stopped
            rows = rows[stopped.any(axis=1)]
