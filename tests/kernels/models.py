"""Small convex or well-started models that between them reach every threaded kernel."""

import numpy as np
import pylops
import scipy.sparse
import sympy

import mmops as mm
from tests.support import discs, projector


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def sparse(rows, columns):
    return scipy.sparse.csr_array(normal(rows, columns, seed=1) * (normal(rows, columns, seed=2) > 0.5))


def deblurring():
    x, y = mm.Variable((41, 67)), normal(41, 67)
    blur = np.pad([[2.0]], 1) + 0.1 * normal(3, 3)
    edges = pylops.Gradient(x.shape) @ x
    return mm.least_squares(mm.convolve(blur, x) - y) + 0.1 * mm.hyperbolic(edges, delta=0.5), x, {}


def wavelets():
    x, y = mm.Variable((160, 96)), normal(160, 96)
    transform = pylops.signalprocessing.DWT2D(x.shape, wavelet="db2", level=1)
    return mm.least_squares(x - y) + mm.huber(transform @ x, delta=0.5), x, {}


def kernel_fit():
    h = mm.Variable((3, 3))
    return mm.huber(mm.convolve(h, normal(40, 50)) - normal(40, 50, seed=1), delta=1.0), h, {}


def total_variation():
    x = mm.Variable((13, 11))
    return mm.least_squares(x - normal(13, 11)) + 0.2 * mm.total_variation(x), x, {"updates": ["prox"]}


@mm.register("kernels_positive_part")
class PositivePart(mm.ProxPenalty):
    convex = separable = True
    constrains = False

    def value(self, x):
        return np.maximum(x, 0).sum()

    def prox(self, v, step):
        return v - np.clip(v, 0, step)

    def entry_value(self, x):
        return sympy.Max(x, 0)

    def entry_prox(self, v, step):
        return sympy.Piecewise((v, v < 0), (v - step, v > step), (0, True))


def own_prox():
    x = mm.Variable(20)
    return mm.least_squares(sparse(90, 20) @ x - normal(90)) + PositivePart()(x), x, {"updates": ["prox"]}


def sparse_fit():
    x = mm.Variable(20)
    return mm.huber(sparse(90, 20) @ x - normal(90), delta=1.0) + 0.1 * mm.l1(x), x, {"updates": ["prox"]}


def complex_sparse_fit():
    x, matrix = mm.Variable(20, dtype=float), sparse(90, 20).multiply(np.where(normal(90, 20) > 0, 1, 1j)).tocsr()
    return mm.huber(matrix @ x - normal(90), delta=1.0), x, {}


def groups(axis):
    x = mm.Variable((20, 7))
    return mm.huber(sparse(90, 20) @ x - normal(90, 7), delta=1.0) + 2 * mm.l21(x, axis=axis), x, {}


def lasso(matrix):
    x = mm.Variable(30)
    return mm.least_squares(matrix @ x - normal(80, seed=3)) + 2 * mm.l1(x), x, {"updates": ["coordinate"]}


def many_small_fits():
    x, matrix = mm.Variable((4, 200)), normal(9, 4) + 3 * normal(9, 1, seed=1)
    return mm.least_squares(matrix @ x - normal(9, 200)) + mm.nonnegative(x), x, {"updates": ["coordinate"]}


def constrained(constraint):
    x = mm.Variable((11, 5))
    return mm.huber(x - normal(11, 5), delta=1.0, weights=1 + normal(11, 5, seed=1) ** 2) + constraint(x), x, {}


def norm_ratio():
    x = mm.Variable(50, init=normal(50))
    return mm.least_squares(x - normal(50)) + mm.soot(x, alpha=0.5, beta=0.5, eta=0.5), x, {}


def bounded_norm_ratio():
    objective, x, options = norm_ratio()
    return objective + mm.box(x, -1, 1), x, options


def tomography():
    """Enough views and entries for ordered subsets."""
    x, matrix = mm.Variable((48, 48)), projector(48, 60)
    data = matrix @ discs(48).ravel() + 0.1 * normal(matrix.shape[0])
    prior = mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, delta=1.0)
    return mm.least_squares(matrix @ x.ravel() - data) + 0.1 * prior + mm.nonnegative(x), x, {}


MODELS = {
    "deblurring": deblurring,
    "wavelets": wavelets,
    "kernel fit": kernel_fit,
    "total variation": total_variation,
    "a prox from formulas": own_prox,
    "tomography": tomography,
    "sparse fit": sparse_fit,
    "complex sparse fit": complex_sparse_fit,
    "strided groups": lambda: groups(0),
    "adjacent groups": lambda: groups(1),
    "dense lasso": lambda: lasso(normal(80, 30)),
    "sparse lasso": lambda: lasso(sparse(80, 30)),
    "many small fits": many_small_fits,
    "simplices": lambda: constrained(lambda x: mm.simplex(x, axis=1)),
    "ball": lambda: constrained(lambda x: mm.l2_ball(x, 1.0)),
    "norm ratio": norm_ratio,
    "bounded norm ratio": bounded_norm_ratio,
}
