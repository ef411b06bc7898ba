"""Helpers that several test files share."""

import numpy as np
import pylops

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
