"""The conjugates of the smooth convex formulas, for one entry of weight one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from mmops.arrays import Array
from mmops.penalties.dual_domains import Intervals
from mmops.penalties.numeric_conjugate import NumericConjugate, taken
from mmops.penalties.smooth.derivation import Derivation


class ScalarConjugate(Protocol):
    """φ*(s) for the entries ``part``, where ``s`` holds those entries and lies within ``domain``."""

    @property
    def domain(self) -> Intervals: ...

    def __call__(self, s: Array, part: slice) -> Array: ...


@dataclass(frozen=True, eq=False)
class ClosedForm:
    domain: Intervals
    function: Callable[..., Any]
    coefficients: tuple[Any, ...] = ()

    def __call__(self, s: Array, part: slice) -> Array:
        return np.asarray(self.function(s, *taken(self.coefficients, part)))


def derived_conjugate(derivation: Derivation, fields: list[Any], quadratic: bool) -> ScalarConjugate:
    """The conjugate of any convex formula. For an even one it takes |s|."""
    curve = partial(_curve, derivation)
    if quadratic:
        value, slope, second = curve(np.float64(0.0), *fields)
        curved = np.greater(second, 0)
        domain = Intervals(np.where(curved, -np.inf, slope), np.where(curved, np.inf, slope))
        return ClosedForm(domain, _of_quadratic, (value, slope, 0.5 / np.where(curved, second, np.inf)))
    if "edge" in derivation.program.outputs:
        edge = derivation.evaluate(("edge",), None, fields)[0]
        return NumericConjugate(curve, fields, edge, np.inf, [edge])
    return NumericConjugate(curve, fields, 0.0 if derivation.even else -np.inf, np.inf, [])


def _curve(derivation: Derivation, x: Any, *fields: Any) -> tuple[Any, ...]:
    return derivation.evaluate(("value", "slope", "second"), x, fields)


def _of_quadratic(s: Array, value: Any, slope: Any, half_inverse: Any) -> Any:
    result = s - slope
    result *= result
    result *= half_inverse
    result -= value
    return result


def of_huber(s: Array) -> Any:
    return s * s / 2


def of_hyperbolic(s: Array, delta: Any) -> Any:
    """δ (1 − √(1 − s²))."""
    return delta * s * s / (1 + np.sqrt((1 - s) * (1 + s)))


def of_log_cosh(s: Array, delta: Any) -> Any:
    """δ²/2 · [(1 + z) log(1 + z) + (1 − z) log(1 − z)] for z = |s|/δ."""
    z = np.abs(s) / delta
    near_one = ((1 + z) * np.log1p(z) + _entropy_term(1 - z)) / 2
    return delta**2 * np.where(z < 0.5, z * np.arctanh(z) + np.log1p(-z * z) / 2, near_one)


def of_fair(s: Array, delta: Any) -> Any:
    """−δ² (z + log(1 − z)) for z = |s|/δ."""
    z = np.abs(s) / delta
    series = z * z * (1 / 2 + z * (1 / 3 + z * (1 / 4 + z * (1 / 5 + z / 6))))
    return delta**2 * np.where(z < 1e-3, series, -z - np.log1p(-z))


def of_squared_hinge(s: Array, labels: Any) -> Any:
    return s * (labels + s / 4)


def of_logistic(s: Array, labels: Any) -> Any:
    """p log p + (1 − p) log(1 − p) for p = −label · s."""
    p = -labels * s
    return _entropy_term(p) + np.where(p < 1, (1 - p) * np.log1p(-p), 0.0)


def of_poisson(s: Array, counts: Any) -> Any:
    return np.where(counts > 0, -counts * np.log1p(-s), 0.0)


def of_distance_to_box(s: Array, lower: Any, upper: Any) -> Any:
    """s²/2 plus the support function of the box."""
    return s * (s / 2 + np.where(s > 0, upper, np.where(s < 0, lower, 0.0)))


def _entropy_term(p: Array) -> Any:
    return np.where(p > 0, p * np.log(p), 0.0)
