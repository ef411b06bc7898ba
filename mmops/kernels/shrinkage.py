"""Scalar pieces of the entrywise and group proxes.

A profile φ(r; a, b) is a nondecreasing function of a distance r ≥ 0. Each has ``*_value``, ``*_slope``
and ``*_prox``. The last minimises t φ(|x − c|) + (x − v)²/2 over ``lower ≤ x ≤ upper``.
"""

import math

from mmops.kernels.jit import Kernel, inlined

NEWTON_STEPS = 100
# Convergence is quadratic, so the step after one this small is lost in rounding.
NEWTON_TOLERANCE = 1e-10


@inlined
def clip(x: float, lower: float, upper: float) -> float:
    x = lower if x < lower else x
    return upper if x > upper else x


@inlined
def weighted(weight: float, value: float) -> float:
    """weight × value, but 0 for a weight of zero even if the value is NaN."""
    return weight * value if weight > 0 else 0.0


@inlined
def squared_modulus(z: complex) -> float:
    real, imaginary = z.real * 1.0, z.imag * 1.0
    return real * real + imaginary * imaginary


@inlined
def ratio(new: float, old: float) -> float:
    return 1.0 if new == old else new / old


def _convex(name: str, stationary: Kernel) -> Kernel:
    def prox(v: float, t: float, c: float, a: float, b: float, lower: float, upper: float) -> float:
        x = c + math.copysign(stationary(abs(v - c), t, a, b), v - c) if t > 0 else v
        return clip(x, lower, upper)

    prox.__qualname__ = name
    return inlined(prox)


def _nonconvex(name: str, value: Kernel, stationary: Kernel) -> Kernel:
    """Every local minimiser over the box is the kink, ``v`` or the stationary point, moved into the box."""

    def prox(v: float, t: float, c: float, a: float, b: float, lower: float, upper: float) -> float:
        best = clip(v, lower, upper)
        if not t > 0:
            return best
        least = t * value(abs(best - c), a, b) + 0.5 * (best - v) * (best - v)
        inner = clip(c + math.copysign(stationary(abs(v - c), t, a, b), v - c), lower, upper)
        cost = t * value(abs(inner - c), a, b) + 0.5 * (inner - v) * (inner - v)
        if cost <= least:
            best, least = inner, cost
        kink = clip(c, lower, upper)
        return kink if t * value(abs(kink - c), a, b) + 0.5 * (kink - v) * (kink - v) <= least else best

    prox.__qualname__ = name
    return inlined(prox)


@inlined
def l1_value(r: float, a: float, b: float) -> float:
    return r


@inlined
def l1_slope(r: float, a: float, b: float) -> float:
    return 1.0


@inlined
def l1_prox(v: float, t: float, c: float, a: float, b: float, lower: float, upper: float) -> float:
    return clip(c if abs(v - c) <= t else v - math.copysign(t, v - c), lower, upper)


@inlined
def l0_value(r: float, a: float, b: float) -> float:
    return 0.0 if r == 0 else 1.0


@inlined
def l0_slope(r: float, a: float, b: float) -> float:
    return 0.0


@inlined
def _l0_stationary(r: float, t: float, a: float, b: float) -> float:
    return 0.0


@inlined
def power_value(r: float, p: float, b: float) -> float:
    return r * r if p == 2 else math.sqrt(r) if p == 0.5 else r * math.sqrt(r) if p == 1.5 else r**p


@inlined
def power_slope(r: float, p: float, b: float) -> float:
    return p * r ** (p - 1)


@inlined
def _power_stationary(r: float, t: float, p: float, b: float) -> float:
    """The largest root of u + t p u^(p−1) = r, or 0. In log u the left side is convex, so Newton descends to it."""
    if p == 2:
        return r / (1 + 2 * t)
    if p == 1:
        return 0.0 if r <= t else r - t
    if p == 1.5:
        root = r / (0.75 * t + math.sqrt(0.5625 * t * t + r))
        return root * root
    if p == 0.5:
        # A cubic in √u.
        cosine = 0.75 * t / (r * math.sqrt(r / 3))
        return 2 * r * (1 + math.cos(2 * (math.pi - math.acos(cosine)) / 3)) / 3 if cosine < 1 else 0.0
    u = r
    if p > 1:
        u = min(r, (r / (t * p)) ** (1 / (p - 1)))
    elif r <= (t * p * (1 - p)) ** (1 / (2 - p)) * (2 - p) / (1 - p):
        return 0.0
    for _ in range(NEWTON_STEPS):
        shrinkage = t * p * u ** (p - 1)
        change = (u + shrinkage - r) / (u + (p - 1) * shrinkage)
        if not change > 0:
            break
        u *= math.exp(-change)
        if change < NEWTON_TOLERANCE:
            break
    return u


@inlined
def mcp_value(r: float, lam: float, gamma: float) -> float:
    r = gamma * lam if r > gamma * lam else r
    return r * (lam - r / (2 * gamma))


@inlined
def mcp_slope(r: float, lam: float, gamma: float) -> float:
    return max(lam - r / gamma, 0.0)


@inlined
def _mcp_stationary(r: float, t: float, lam: float, gamma: float) -> float:
    return min(max(r - t * lam, 0.0) / (1 - t / gamma), r) if t < gamma else 0.0


@inlined
def scad_value(r: float, lam: float, a: float) -> float:
    r = a * lam if r > a * lam else r
    excess = max(r - lam, 0.0)
    return lam * r - excess * excess / (2 * (a - 1))


@inlined
def scad_slope(r: float, lam: float, a: float) -> float:
    return clip((a * lam - r) / (a - 1), 0.0, lam)


@inlined
def _scad_stationary(r: float, t: float, lam: float, a: float) -> float:
    soft = max(r - t * lam, 0.0)
    return min(lam + (soft - lam) / (1 - t / (a - 1)), r) if soft > lam and t < a - 1 else soft


@inlined
def log_sum_value(r: float, epsilon: float, b: float) -> float:
    return math.log1p(r / epsilon)


@inlined
def log_sum_slope(r: float, epsilon: float, b: float) -> float:
    return 1 / (r + epsilon)


@inlined
def _log_sum_stationary(r: float, t: float, epsilon: float, b: float) -> float:
    """The larger root of (u − r)(u + ε) + t, in a form that does not cancel when ε is large."""
    discriminant = (r + epsilon) * (r + epsilon) - 4 * t
    return max(r - 2 * t / (r + epsilon + math.sqrt(discriminant)), 0.0) if discriminant >= 0 else 0.0


l0_prox = _nonconvex("l0_prox", l0_value, _l0_stationary)
power_prox = _convex("power_prox", _power_stationary)
root_prox = _nonconvex("root_prox", power_value, _power_stationary)
root_value, root_slope = power_value, power_slope
mcp_prox = _nonconvex("mcp_prox", mcp_value, _mcp_stationary)
scad_prox = _nonconvex("scad_prox", scad_value, _scad_stationary)
log_sum_prox = _nonconvex("log_sum_prox", log_sum_value, _log_sum_stationary)
