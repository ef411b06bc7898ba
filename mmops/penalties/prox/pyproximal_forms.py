"""PyProximal's operators that are built-in terms under another name, and its combinations of operators.

Many of these have an iterative prox, or one that is not that of their value, and its combinations add and multiply the
truth values that indicators return. The built-in terms are exact, and have every fast path.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmops.penalties.prox.constraints import box, equal, l1_ball, l2_ball, simplex
from mmops.penalties.prox.counts import at_most_k
from mmops.penalties.prox.losses import l2_norm
from mmops.penalties.prox.sparsity import l0, l1, l21, nuclear, scad
from mmops.penalties.smooth import huber, least_squares, linear, quadratic

# From an operator and an expression, its terms.
Declare = Callable[[Any, Any], Any]


def _weighted(penalty: Any, e: Any, sigma: Any) -> Any:
    return penalty(e, weights=sigma) if np.size(sigma) > 1 else penalty(e) * sigma


def _l2(f: Any, e: Any) -> Any:
    residual = e if f.b is None else (e if f.Op is None else f.Op @ e) - f.b
    fit = _weighted(least_squares, residual, f.sigma)
    return fit if f.q is None else fit + linear(e, f.alpha * f.q)


def _quadratic(f: Any, e: Any) -> Any:
    if f.b is None:
        return None
    return (linear(e, f.b) if f.Op is None else quadratic(e, f.Op, -f.b)) + float(f.c)


def _simplex(f: Any, e: Any) -> Any:
    shares = e if f.radius == 1 else e / f.radius
    return simplex(shares) if f.dims is None else simplex(shares.reshape(f.dims), f.axis)


def _intersection(f: Any, e: Any) -> Any:
    rows, (first, second) = e.reshape(f.k, f.n), np.triu_indices(f.k, 1)
    reach = f.sigma[first, second][:, None]
    return box(rows[first] - rows[second], -reach, reach)


def _total_variation(f: Any, e: Any) -> Any:
    import pylops

    if f.kwargs:
        return None
    differences = pylops.Gradient(e.size if f.ndim == 1 else tuple(f.dims), kind="forward") @ e
    return (l1(differences) if f.ndim == 1 else l21(differences, 0)) * f.sigma


def _stack(f: Any, e: Any, declare: Declare) -> Any:
    if e.size != f.nx:
        return None
    keys = map(slice, f.xin, f.xend) if hasattr(f, "nn") else (restriction.iava for restriction in f.restr)
    return sum(declare(part, e.ravel()[key]) for part, key in zip(f.ops, keys, strict=True))


# By class name. None from one of these leaves the operator to its own value and prox.
_TERMS: dict[str, Declare] = {
    "AffineSet": lambda f, e: equal(f.Op @ e, f.b),
    "Box": lambda f, e: box(e, f.lower, f.upper),
    "Euclidean": lambda f, e: l2_norm(e) * f.sigma,
    "EuclideanBall": lambda f, e: l2_ball(e - f.center, f.radius),
    "Huber": lambda f, e: huber(e, f.alpha) / f.alpha,
    "Intersection": _intersection,
    "L0": lambda f, e: _weighted(l0, e, f.sigma),
    "L0Ball": lambda f, e: at_most_k(e, f.radius),
    "L10Ball": lambda f, e: at_most_k(e.reshape(f.ndim, -1), f.radius, 0),
    "L1": lambda f, e: _weighted(l1, e if f.g is None else e - f.g, f.sigma),
    "L1Ball": lambda f, e: l1_ball(e, f.radius),
    "L2": _l2,
    "L21": lambda f, e: l21(e if e.ndim > 1 and e.shape[0] == f.ndim else e.reshape(f.ndim, -1), 0) * f.sigma,
    "L21_plus_L1": lambda f, e: (f.rho * l1(e) + (1 - f.rho) * l21(e, 0)) * f.sigma,
    "Nuclear": lambda f, e: nuclear(e.reshape(f.dim)) * f.sigma if np.size(f.sigma) == 1 else None,
    "Quadratic": _quadratic,
    "SCAD": lambda f, e: scad(e, f.sigma, f.a),
    "TV": _total_variation,
    **dict.fromkeys(("_Simplex", "_Simplex_numba"), _simplex),
}
_COMBINATIONS: dict[str, Callable[[Any, Any, Declare], Any]] = {
    "_PostcompositionOperator": lambda f, e, declare: declare(f.f, e) * f.sigma,
    "_PrecompositionOperator": lambda f, e, declare: declare(f.f, f.a * e + f.b),
    "_SumOperator": lambda f, e, declare: declare(f.f, e) + linear(e, f.v),
    "Sum": lambda f, e, declare: sum(declare(part, e) for part in f.ops),
    "VStack": _stack,
}


def built_in_terms(operator: Any, e: Any, declare: Declare) -> Any:
    """The operator's terms on ``e``, or None if it is not known. A subclass may be another function."""
    kind = type(operator)
    if not kind.__module__.startswith("pyproximal."):
        return None
    if kind.__name__ in _COMBINATIONS:
        return _COMBINATIONS[kind.__name__](operator, e, declare)
    return _TERMS[kind.__name__](operator, e) if kind.__name__ in _TERMS else None
