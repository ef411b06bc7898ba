"""Helpers that several test files share."""

import numpy as np
import pylops
import scipy.sparse

import mmops as mm


class Counted(pylops.LinearOperator):
    """Hides an operator's structure, and counts its applications."""

    def __init__(self, inner):
        self.inner, self.forwards, self.adjoints = inner, 0, 0
        super().__init__(dtype=inner.dtype, dims=inner.dims, dimsd=inner.dimsd)

    def _matvec(self, x):
        self.forwards += 1
        return self.inner.matvec(x)

    def _rmatvec(self, x):
        self.adjoints += 1
        return self.inner.rmatvec(x)


def iterates(objective, variables, count, **options):
    found = []
    mm.Problem(objective).solve(
        tol=0, max_iter=count, callback=lambda state: found.append([state[v] for v in variables]), **options
    )
    assert len(found) == count
    return found


def assert_descends(result, rounding=1e-12):
    values = result.history.value
    assert np.isfinite(values).all()
    assert (np.diff(values) <= rounding * np.abs(values[:-1]) + rounding**2 * abs(values[0])).all()


def discs(side):
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
    return 0.5 * (np.hypot(u, v) < 0.8) + (np.hypot(u - 0.2, v) < 0.3)


def projector(side, views):
    u, v = (part.ravel() for part in np.meshgrid(*2 * [np.arange(side) - (side - 1) / 2]))
    bins, angles = 3 * side // 2, np.arange(views)[:, None] * np.pi / views
    place = u * np.cos(angles) + v * np.sin(angles) + (bins - 1) / 2
    rows, share = (place // 1 + bins * np.arange(views)[:, None]).astype(int).ravel(), (place % 1).ravel()
    columns = np.tile(np.arange(side * side), 2 * views)
    entries = np.r_[1 - share, share], (np.r_[rows, rows + 1], columns)
    return scipy.sparse.csr_array(entries, (views * bins, side * side)) / side
