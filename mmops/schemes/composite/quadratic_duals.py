"""The dual step for a quadratic term whose Hessian in x is neither diagonal nor circulant."""

import numpy as np

from mmops.arrays import Array, Weights, as_real, per_part
from mmops.evidence import Fact
from mmops.kernels.fused import Pass
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.modelling.composite import CompositeTerm
from mmops.penalties.evaluators import ProxEvaluator
from mmops.schemes.composite.dual_steps import OperatorDual
from mmops.schemes.composite.dual_terms import DualTerm

_STEP = Pass("u t slope w share relax", "u = u + relax * share * (w * t + slope - u)")
_GAP = Pass("u t slope w inverse", "miss = w * t + slope - u", sums=["miss * miss * inverse"])


class Quadratic(ProxEvaluator):
    """½ Σ w |t|² + Re⟨slope, t⟩."""

    convex, coercive, entrywise, constrains, degree = Fact(True), False, True, False, None
    lower, upper, compiled = -np.inf, np.inf, False

    def __init__(self, w: Weights, slope: Array) -> None:
        self.w, self.slope, self.cost = w, slope, 0.5 * slope.size

    def value(self, x: Array) -> float:
        return float(np.vdot(x, self.w * x / 2 + self.slope).real)

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        np.divide(v - step * self.slope, 1 + step * self.w, out=out)
        return self.value(out)

    def conform(self, metric: Weights) -> Weights:
        return metric

    def project(self, x: Array) -> None:
        """The domain is the whole space."""


def as_dual_term(local: LocalModel, state: TermState, w: Weights) -> DualTerm:
    """A smooth term with the diagonal Hessian ``w``, up to a constant."""
    term, slope = state.term, np.empty(state.term.form.size, state.term.form.dtype)
    state.function.gradient(np.zeros_like(slope), slope)
    if not slope.any():
        slope = np.broadcast_to(slope.dtype.type(0), slope.shape)
    return DualTerm(local, CompositeTerm(term.label, term.form, Quadratic(w, slope), term.penalty, term.layout))


class QuadraticDual(OperatorDual):
    """ũ lies σ / (σ + w) of the way from u to the term's gradient at z."""

    def __init__(self, term: DualTerm, rows: Weights, columns: Weights) -> None:
        super().__init__(term, term.new(), rows, columns)
        function = term.function
        assert isinstance(function, Quadratic)
        self.image, self._w = term.new(), function.w
        slope = function.slope
        if term.offset is not None:
            # Plain least squares shares the offset's memory.
            slope = slope + self._w * term.offset if slope.any() or np.any(self._w != 1) else term.offset
        slope = np.ascontiguousarray(slope, self.u.dtype)
        self._operands = *map(as_real, (self.u, self.image, slope)), per_part(self._w, self.u)
        inverse = 1 / np.where(np.greater(self._w, 0), self._w, np.inf)
        self._inverse = per_part(inverse if np.ndim(inverse) else float(inverse), self.u)

    def set_step(self) -> None:
        self._share = per_part(self.weight / (self.weight + self._w * self.rows), self.u)

    def step(self, z: Array, relax: float) -> None:
        self.term.call(self.term.linear.apply, z, self.image, False)
        _STEP(self.local.compiled, *self._operands, self._share, relax)

    def evaluate(self, z: Array) -> tuple[float, float]:
        """The value is left out, since it is counted with the smooth terms."""
        self.term.call(self.term.linear.apply, z, self.image, False)
        return 0.0, _GAP(self.local.compiled, *self._operands, self._inverse)[0] / 2
