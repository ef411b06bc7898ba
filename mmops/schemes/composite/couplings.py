"""A nonsmooth term g(L x + b) as the dual methods see it."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.errors import Breakdown
from mmops.kernels.fused import Pass, dot
from mmops.majorants.block import Block
from mmops.modelling.composite import CompositeTerm
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.facts.estimates import estimate_norm
from mmops.operators.reading.opaque import OperatorFailure

# An estimated squared norm is raised by this factor, since it comes from below.
MARGIN = 1.05
# The logarithm of a mean of this many squared probes has a variance of about 0.3.
PROBES = 8

_AHEAD = Pass("out s u softness", "out = s + softness * u")
_DUAL = Pass("out a t softness", "out = (a - t) / softness")
_PAIRING = Pass("u s t", sums=["u * (s - t)"])
_SQUARE = Pass("a b weights", "d = a - b", sums=["d * (d * weights)"])


class Coupling:
    """The term's operator in one block. A product of unknowns is linearised where the block stands.

    The *softness* of a dual step is the reciprocal of its length: the step of the prox of g that it takes.
    """

    def __init__(self, block: Block, term: CompositeTerm) -> None:
        self.block, self.term, self.function = block, term, term.function
        self.linear, self.offset = block.jacobian(term.form), term.form.offset
        if any(term.form.products()):
            self.offset = term.form.evaluate(block.point.values) - self.linear.forward(block.x)
        self.scattered = term in block.point.model.scattered
        self.ahead, self.anchor = self.new(), self.new()
        self._anchor_value = 0.0

    def new(self) -> Array:
        return np.zeros(self.linear.rows, self.linear.output_dtype)

    def argument(self, x: Array, out: Array) -> Array:
        if self.offset is not None:
            out[...] = self.offset
        self._apply(self.linear.apply, x, out, self.offset is not None)
        return out

    def pull_back(self, dual: Array, out: Array, add: bool) -> None:
        self._apply(self.linear.apply_adjoint, dual, out, add)

    def ascend(self, dual: Array, argument: Array, softness: Weights, out: Array) -> None:
        """The prox of g*, by Moreau's identity. ``out`` becomes a subgradient of g at ``anchor``."""
        compiled, paired = self.block.compiled, per_part(softness, dual)
        _AHEAD(compiled, as_real(self.ahead), as_real(argument), as_real(dual), paired)
        self._anchor_value = self.function.prox(self.ahead, softness, self.anchor)
        _DUAL(compiled, as_real(out), as_real(self.ahead), as_real(self.anchor), paired)

    def minorant(self, dual: Array, argument: Array) -> float:
        """The tangent of g that the last `ascend` found, with slope ``dual``, at ``argument``."""
        return self._anchor_value + _PAIRING(self.block.compiled, *map(as_real, (dual, argument, self.anchor)))[0]

    def nearest(self, argument: Array) -> Array:
        inside = argument.copy()
        self.function.project(inside)
        return inside

    def value_near(self, argument: Array) -> float:
        """The value of g at the nearest point of its domain."""
        return self.function.value(self.nearest(argument) if self.function.constrains else argument)

    def conformed(self, softness: Weights) -> Weights:
        """Lift the zeros, and make the softness constant wherever the prox needs that."""
        return self.function.conform(lifted(softness, self.block))

    def row_squares(self) -> Weights:
        """The squared lengths of the rows, up to a factor; all alike unless the structure tells."""
        stored = self.linear.explicit()
        if stored is None or stored.before * stored.after > 1:
            return self.conformed(self._gram_diagonal(build.adjoint(self.linear), 1.0))
        matrix = stored.matrix
        squares = abs(matrix).power(2) if scipy.sparse.issparse(matrix) else np.abs(matrix) ** 2
        return self.conformed(np.asarray(squares.sum(axis=1)).ravel())

    def column_squares(self, rows: Weights) -> Weights:
        """A diagonal that is estimated to lie above Lᴴ Diag(1 / rows) L. It is zero on columns that L ignores."""
        shape = self.block.pooled(self._gram_diagonal(self.linear, 1 / rows))
        return shape * self.gain(1 / lifted(shape, self.block), rows)

    def gain(self, steps: Weights, softness: Weights) -> float:
        """An estimate of the squared norm of L with its columns and rows rescaled. Its users check it as they run."""
        roots = build.diagonal(np.sqrt(steps), self.block.size, self.block.dtype)
        try:
            norm = estimate_norm(build.compose(self.linear, roots), 1 / softness, steps=10)
        except OperatorFailure as failure:
            raise Breakdown(f"{self.term.label}: {failure}") from failure
        if not math.isfinite(norm):
            raise blame([self])
        return MARGIN * self.block.team.max(norm) ** 2 or 1.0

    def _gram_diagonal(self, linear: LinearMap, weights: Weights) -> Weights:
        """The diagonal of AᴴWA up to a factor. Probes give it where it varies by more than their own noise."""
        known = linear.gram_diagonal(weights)
        if self.block.team.all(known is not None) and known is not None:
            return known
        random, squares = np.random.default_rng(0), np.zeros(linear.columns)
        force, image = np.empty(linear.rows, linear.output_dtype), np.empty(linear.columns, linear.input_dtype)
        for _ in range(PROBES):
            as_real(force)[:] = random.standard_normal(as_real(force).size) * per_part(weights**0.5, force)
            self._apply(linear.apply_adjoint, force, image, False)
            squares += np.abs(image) ** 2
        logs = np.log(squares[squares > 0])
        count, first, second = self.block.team.sum(np.array([logs.size, logs.sum(), (logs**2).sum()]))
        if not count or not second / count - (first / count) ** 2 > 1:
            return 1.0
        return (squares / math.exp(first / count)).astype(real_dtype(self.block.dtype))

    def _apply(self, apply: Callable[[Array, Array, bool], None], vector: Array, out: Array, add: bool) -> None:
        began = time.perf_counter()
        try:
            apply(vector, out, add)
        except OperatorFailure as failure:
            raise Breakdown(f"{self.term.label}: {failure}") from failure
        self.block.point.seconds[self.term.label, "operator"] += time.perf_counter() - began


def pull_back(couplings: Sequence[Coupling], duals: Sequence[Array], out: Array, add: bool = False) -> None:
    for k, (coupling, dual) in enumerate(zip(couplings, duals, strict=True)):
        coupling.pull_back(dual, out, add or k > 0)
    if any(coupling.scattered for coupling in couplings):
        couplings[0].block.pool(out)


def values_with(block: Block, x: Array) -> dict[Variable, Array]:
    """The values that the block's variables would have at ``x``."""
    values, start = {}, 0
    for piece in block.pieces:
        value, part = block.point.values[piece.variable].copy(), x[start : start + piece.size]
        value[slice(None) if piece.index is None else piece.index] = part if value.dtype == x.dtype else part.real
        values[piece.variable], start = value, start + piece.size
    return values


def blame(couplings: Sequence[Coupling]) -> Breakdown:
    couplings[0].block.team.fall_silent()
    return Breakdown(
        f"{', '.join(coupling.term.label for coupling in couplings[:5])}: the operator or the prox gave NaN or "
        "overflowed. Check it at the last good point, and rescale the data if its magnitude is extreme."
    )


def lifted(weights: Weights, block: Block) -> Weights:
    """Positive weights in the block's precision. Those that are zero get the mean."""
    top = block.team.max(float(np.max(weights)))
    if block.team.max(-float(np.min(weights))) == -top:
        return top or 1.0
    dtype = real_dtype(block.dtype)
    found = np.where(weights > top * np.finfo(dtype).eps ** 2, weights, mean_of(weights, block)).astype(dtype)
    return found if found.ndim else float(found)


def mean_of(weights: Weights, block: Block) -> float:
    total, count = block.team.sum(np.array([np.sum(weights, dtype=float), np.size(weights)]))
    return float(total / count)


def per_part(weights: Weights, like: Array) -> Weights:
    """Weights for the real and imaginary parts alike."""
    return np.repeat(weights, 2) if isinstance(weights, np.ndarray) and like.dtype.kind == "c" else weights


def squared_distance(a: Array, b: Array | None, weights: Weights, compiled: bool) -> float:
    """Σ weights |a − b|² over the entries that this process holds. None stands for zero."""
    if b is None and not isinstance(weights, np.ndarray):
        return weights * dot(a, a, compiled)
    return _SQUARE(compiled, as_real(a), 0.0 if b is None else as_real(b), per_part(weights, a))[0]
