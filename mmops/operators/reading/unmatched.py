"""An unmatched pair: an operator A whose ``rmatvec`` B is only near a multiple of Aᴴ, as many back-projectors are."""

from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, inner
from mmops.errors import ModelError
from mmops.operators.facts.probes import probe
from mmops.operators.reading.interop import operator_name
from mmops.operators.reading.opaque import Opaque
from mmops.tuning import LARGEST_MISMATCH, UNMATCHED_PROBES


class Unmatched(NamedTuple):
    """c B stands in for Aᴴ, with c the ``scale``. ``mismatch`` estimates ‖c B − Aᴴ‖ / ‖A‖ in Frobenius norm."""

    name: str
    scale: float
    mismatch: float


def calibrate(linear: Opaque) -> Unmatched:
    """Find c, and make the map apply it.

    With yⱼ = A zⱼ for random zⱼ, and xᵢ = B yᵢ, c is the least-squares fit of Re⟨A xᵢ, yⱼ⟩ by c Re⟨xᵢ, B yⱼ⟩. These
    vectors lie where A is strong, as residuals and images do. Two interpolations differ most on white noise.
    """
    name, streams = operator_name(linear.operator), range(UNMATCHED_PROBES)
    zs = [probe(linear.columns, linear.input_dtype, k) for k in streams]
    ys = [linear.forward(z) for z in zs]
    xs = [linear.adjoint(y) for y in ys]
    true, given = _products([linear.forward(x) for x in xs], ys), _products(xs, xs)
    scale = float(np.sum(true * given) / np.sum(given**2)) if given.any() else 0.0
    if not (scale > 0 and _relative_error(scale * given, true) <= LARGEST_MISMATCH):
        raise ModelError(
            f"The rmatvec of {name} is not near any positive multiple of its adjoint, so approximate_adjoint=True "
            "cannot help. Check its shapes, the order of its axes and its sign."
        )
    linear.adjoint_scale = scale
    ws = [probe(linear.rows, linear.output_dtype, UNMATCHED_PROBES + k) for k in streams]
    return Unmatched(name, scale, _relative_error(_products(zs, [linear.adjoint(w) for w in ws]), _products(ys, ws)))


def _relative_error(found: Array, true: Array) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def _products(left: list[Array], right: list[Array]) -> Array:
    return np.array([[inner(a, b) for b in right] for a in left])
