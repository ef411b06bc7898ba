"""The scalar profiles φ(r; a, b) of a distance r ≥ 0, in NumPy. `kernels.shrinkage` has their compiled twins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mmops.arrays import Array
from mmops.kernels.shrinkage import NEWTON_STEPS, NEWTON_TOLERANCE

# An array, or one number that stands for all its entries.
Values: TypeAlias = Any


@dataclass(frozen=True)
class Profile:
    """A nondecreasing function that vanishes at zero.

    Attributes
    ----------
    stationary
        ``(r, t, a, b)`` gives the local minimiser of t φ(u) + (u − r)²/2 strictly between 0 and r if
        there is one, and otherwise some point of [0, r]: the minimiser, if φ is convex.
    rescaled
        ``(s, a)`` gives the factor and the new ``a`` with which φ(s r; a, b) = factor · φ(r; new a, b).
    cost
        Nanoseconds for one compiled prox.
    """

    name: str
    value: Callable[[Array, Values, Values], Values]
    slope: Callable[[Array, Values, Values], Values]
    stationary: Callable[[Array, Values, Values, Values], Values]
    rescaled: Callable[[Values, Values], tuple[Values, Values]]
    cost: float
    convex: bool = False
    coercive: bool = False


def _power_stationary(r: Array, t: Values, p: Values, b: Values) -> Array:
    p = np.asarray(p)
    exists = (p >= 1) | (r > (t * p * (1 - p)) ** (1 / (2 - p)) * (2 - p) / (1 - p))
    u = np.where(p > 1, np.minimum(r, (r / (t * p)) ** (1 / (p - 1))), r)
    active = exists & (p != 1)
    for _ in range(NEWTON_STEPS):
        slope = t * p * u ** (p - 1)
        change = (u + slope - r) / (u + (p - 1) * slope)
        u = np.where(active & (change > 0), u * np.exp(-change), u)
        active = active & (change >= NEWTON_TOLERANCE)
        if not active.any():
            break
    return np.where(p == 1, np.maximum(r - t, 0), np.where(exists, u, 0))


def _mcp_value(r: Array, lam: Values, gamma: Values) -> Values:
    r = np.minimum(r, gamma * lam)
    return r * (lam - r / (2 * gamma))


def _mcp_stationary(r: Array, t: Values, lam: Values, gamma: Values) -> Array:
    return np.where(t < gamma, np.minimum(np.maximum(r - t * lam, 0) / (1 - t / gamma), r), 0)


def _scad_value(r: Array, lam: Values, a: Values) -> Values:
    r = np.minimum(r, a * lam)
    return lam * r - np.maximum(r - lam, 0) ** 2 / (2 * (a - 1))


def _scad_stationary(r: Array, t: Values, lam: Values, a: Values) -> Array:
    soft = np.maximum(r - t * lam, 0)
    return np.where((soft > lam) & (t < a - 1), np.minimum(lam + (soft - lam) / (1 - t / (a - 1)), r), soft)


def _log_sum_stationary(r: Array, t: Values, epsilon: Values, b: Values) -> Values:
    return np.fmax(r - 2 * t / (r + epsilon + np.sqrt((r + epsilon) ** 2 - 4 * t)), 0)


def _power(name: str, convex: bool) -> Profile:
    return Profile(
        name,
        value=lambda r, p, b: r**p,
        slope=lambda r, p, b: p * r ** (p - 1),
        stationary=_power_stationary,
        rescaled=lambda s, p: (s**p, p),
        cost=100.0,
        convex=convex,
        coercive=True,
    )


# A profile's code is its place here. Code 0 stands for none.
L1, L0, POWER, ROOT, MCP, SCAD, LOG_SUM = range(1, 8)
PROFILES = {
    L1: Profile(
        "l1",
        value=lambda r, a, b: r,
        slope=lambda r, a, b: 1.0,
        stationary=lambda r, t, a, b: np.maximum(r - t, 0),
        rescaled=lambda s, a: (s, a),
        cost=0.6,
        convex=True,
        coercive=True,
    ),
    L0: Profile(
        "l0",
        value=lambda r, a, b: np.sign(r),
        slope=lambda r, a, b: 0.0,
        stationary=lambda r, t, a, b: 0.0,
        rescaled=lambda s, a: (1.0, a),
        cost=1.0,
    ),
    POWER: _power("power", convex=True),
    ROOT: _power("root", convex=False),
    MCP: Profile(
        "mcp",
        value=_mcp_value,
        slope=lambda r, lam, gamma: np.maximum(lam - r / gamma, 0),
        stationary=_mcp_stationary,
        rescaled=lambda s, lam: (s * s, lam / s),
        cost=3.0,
    ),
    SCAD: Profile(
        "scad",
        value=_scad_value,
        slope=lambda r, lam, a: np.clip((a * lam - r) / (a - 1), 0, lam),
        stationary=_scad_stationary,
        rescaled=lambda s, lam: (s * s, lam / s),
        cost=4.0,
    ),
    LOG_SUM: Profile(
        "log_sum",
        value=lambda r, epsilon, b: np.log1p(r / epsilon),
        slope=lambda r, epsilon, b: 1 / (r + epsilon),
        stationary=_log_sum_stationary,
        rescaled=lambda s, epsilon: (1.0, epsilon / s),
        cost=30.0,
        coercive=True,
    ),
}
