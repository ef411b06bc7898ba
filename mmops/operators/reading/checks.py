"""Lower an operator, and check its linearity, its adjoint, and that the lowered map agrees with pylops."""

import contextlib
from dataclasses import dataclass
from operator import is_
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, as_real, is_complex, length, real_dtype
from mmops.errors import ModelError
from mmops.operators import build
from mmops.operators.base import LinearMap, epsilon
from mmops.operators.facts.asserted import Asserted
from mmops.operators.facts.declared import is_unmatched
from mmops.operators.facts.probes import adjoint_mismatch, probe
from mmops.operators.primitives.kronecker import along
from mmops.operators.reading import leaves
from mmops.operators.reading.fingerprints import checksum, fingerprint
from mmops.operators.reading.internals import Child, kind_of, miniature
from mmops.operators.reading.interop import is_operator, operator_name
from mmops.operators.reading.opaque import Opaque, OperatorFailure, call
from mmops.operators.reading.reference import matches_pylops
from mmops.operators.reading.unmatched import Unmatched, calibrate
from mmops.operators.reading.walker import Walker, expand

# The dot test's tolerance, relative to the typical inner product of random vectors.
_DOUBLE_TOLERANCE = 1e-9
_SINGLE_TOLERANCE = 4e-6
# A larger relative deviation from linearity is not put down to rounding.
_LARGEST_NOISE = 1e-4
_LARGE_GRID = 10_000


@dataclass(frozen=True, eq=False)
class Checked:
    """A lowered operator that passed its checks. ``rounding`` is the relative error of its coarsest part."""

    map: LinearMap
    rounding: float
    _operator: Any
    _marks: Any
    _objects: list[Any]
    _responses: list[tuple[Opaque, Any]]
    unmatched: tuple[Unmatched, ...] = ()

    def unchanged(self) -> bool:
        """Whether the user's operator still does what it did. This applies each opaque leaf once."""
        if not is_operator(self._operator):
            return bool(checksum(self._operator) == self._marks)
        try:
            marks, found = fingerprint(self._operator)
            return (
                marks == self._marks
                and all(map(is_, found, self._objects))
                and all(checksum(a.forward(probe(a.columns, a.input_dtype))) == mark for a, mark in self._responses)
            )
        except (ModelError, OperatorFailure):
            return False


def checked(
    operator: Any, input_dtype: DTypeLike, compiled: bool, *, before: int = 1, after: int = 1, transposed: bool = False
) -> Checked:
    """Lower an operator or a matrix, acting on the middle axis of (before, columns, after), or raise `ModelError`.

    Only a matrix can be ``transposed``.
    """
    dtype = np.dtype(input_dtype)
    walker = _CheckingWalker(compiled, epsilon(dtype))
    if not is_operator(operator):
        linear = leaves.matrix_leaf(operator.T if transposed else operator, dtype, compiled, before, after)
        return Checked(linear, walker.rounding, operator, checksum(operator), [], [])
    try:
        linear = along(walker.verified(operator, dtype), before, after, compiled)
    except OperatorFailure as failure:
        raise ModelError(f"{failure}. Both matvec and rmatvec must take and return flat arrays.") from failure
    return Checked(linear, walker.rounding, operator, *fingerprint(operator), walker.responses, tuple(walker.unmatched))


class _CheckingWalker(Walker):
    """A walker that checks each leaf, each stated fact and the whole tree."""

    def __init__(self, compiled: bool, rounding: float) -> None:
        super().__init__(compiled)
        self.rounding = rounding
        self.responses: list[tuple[Opaque, Any]] = []
        self.unmatched: list[Unmatched] = []

    def verified(self, operator: Any, dtype: leaves.DType) -> LinearMap:
        """The lowered tree if it matches pylops, and otherwise the whole operator as one opaque leaf."""
        try:
            linear = self.lower(operator, dtype)
        except ModelError:
            raise
        except ValueError as error:
            raise ModelError(f"The parts of {operator_name(operator)} do not fit together: {error}.") from error
        fits = (linear.rows, linear.columns) == tuple(operator.shape)
        if fits and (not expand(operator, False) or matches_pylops(operator, dtype, self)):
            return linear
        return self._leaf(Child(operator, False), dtype)

    def accepts(self, leaf: Child, fast: LinearMap) -> bool:
        operator, flipped = leaf
        # A stored matrix is its own definition, and an operator labelled integer truncates what it is given.
        if kind_of(operator) in ("MatrixMult", "MatrixLinearOperator") or np.dtype(operator.dtype).kind in "biu":
            return True
        # A stencil is the same on any grid, and pylops is slow on a large one, so compare on a small one.
        if fast.columns > _LARGE_GRID:
            with contextlib.suppress(AttributeError, TypeError, ValueError):
                small = miniature(operator)
                dtype = fast.output_dtype if flipped else fast.input_dtype
                lowered = None if small is None else leaves.read_leaf(small, dtype, False)
                if lowered and _agrees(small, flipped, build.adjoint(lowered) if flipped else lowered):
                    return True
        return _agrees(operator, flipped, fast)

    def examine_opaque(self, linear: Opaque, probe: Array, image: Array) -> None:
        self.responses.append((linear, checksum(image)))
        waived = is_unmatched(linear.operator)
        self.rounding = max(self.rounding, _dot_test(linear, probe, image, waived))
        if waived:
            self.unmatched.append(calibrate(linear))

    def examine_facts(self, operator: Any, linear: Asserted) -> None:
        if refuted := _refute(linear, 1000 * self.rounding + 1e-9):
            name = operator_name(getattr(operator, "Op", operator))
            raise ModelError(f"{name} was declared {refuted}. Correct the fact or leave it out.")


def _agrees(operator: Any, flipped: bool, fast: LinearMap) -> bool:
    # Real operators may drop the imaginary part of their input, so they are compared on real input.
    plain = leaves.is_real(operator) and getattr(operator, "clinear", True)
    x = probe(fast.columns, real_dtype(fast.input_dtype) if plain else fast.input_dtype)
    found = fast.forward(x.astype(fast.input_dtype, copy=False))
    try:
        expected = call(operator, flipped, x)
    except OperatorFailure:
        return False
    found = found.astype(np.result_type(found, expected), copy=False)
    size = _max_norm(found)
    found -= expected
    return _max_norm(found) <= 1e-5 * size


def _max_norm(values: Array) -> float:
    flat = as_real(values)
    return float(max(flat.max(initial=0), -flat.min(initial=0)))


def _dot_test(linear: Opaque, x: Array, image: Array, waived: bool) -> float:
    """Check Re⟨Ax, y⟩ = Re⟨x, Aᴴy⟩ and return the operator's relative rounding error.

    Only a linear map can pass for random x and y, so this is the test of linearity too. The second x
    spans seven decades, to trigger any threshold or saturation. More calls are spent only on a failure.
    If the test is ``waived``, the map must still be linear.
    """
    y, wide = probe(linear.rows, linear.output_dtype, 1), probe(linear.columns, linear.input_dtype, 2)
    for _ in range(4):
        as_real(wide)[:] *= np.abs(as_real(wide))
    back, wide_image = linear.adjoint(y), linear.forward(wide)
    name = operator_name(linear.operator)
    if not all(np.isfinite(values).all() for values in (image, back, wide_image)):
        raise ModelError(f"{name} gives NaN or infinite values on finite input. Check its coefficients.")
    mismatch = max(adjoint_mismatch(x, image, y, back), adjoint_mismatch(wide, wide_image, y, back))
    rounding = max(epsilon(linear.given), epsilon(linear.input_dtype))
    if mismatch <= (_SINGLE_TOLERANCE if rounding > 1e-10 else _DOUBLE_TOLERANCE):
        return rounding
    noise = max(
        _relative_difference(linear.forward(-0.7 * x), -0.7 * image),
        _relative_difference(linear.adjoint(-0.7 * y), -0.7 * back),
    )
    if noise <= _LARGEST_NOISE and mismatch <= 10 * noise:
        return max(rounding, noise)
    if not max(noise, _relative_difference(linear.forward(x + wide), image + wide_image)) <= _LARGEST_NOISE:
        raise ModelError(
            f"{name} is not linear: it does not take sums and multiples of inputs to those of its outputs. Move any "
            "constant offset into the expression, and give the operator a floating-point dtype."
        )
    if waived:
        return max(rounding, noise) if noise > _DOUBLE_TOLERANCE else rounding
    raise ModelError(
        f"{name} fails the dot test, so its rmatvec is not the adjoint of its matvec (relative error {mismatch:.1e}). "
        "Correct the adjoint; pylops.utils.dottest checks it. If it is a back-projector that is only approximate or "
        "off by a factor, allow that with mm.assume(operator, approximate_adjoint=True)."
    )


def _relative_difference(a: Array, b: Array) -> float:
    """The relative difference ‖a − b‖ / max(‖a‖, ‖b‖)."""
    size = max(length(a), length(b))
    return length(a - b) / size if size else 0.0


def _refute(linear: Asserted, tolerance: float) -> str | None:
    """Say which stated fact a probe contradicts, if any."""
    if linear.facts.nonnegative:
        # Mostly zeros, so that large positive entries of a row cannot cover its negative ones.
        spikes = probe(linear.columns, real_dtype(linear.input_dtype), 1)
        image = linear.inner.forward((spikes >= min(1.4, spikes.max())).astype(linear.input_dtype))
        if max(-image.real.min(initial=0), np.abs(image.imag).max(initial=0)) > tolerance * _max_norm(image):
            return "nonnegative, but it takes a nonnegative input to an output that is not"
    if (linear.bound is None and linear.gain is None) or linear.facts.approximate_adjoint:
        return None
    if linear.facts.unitary and linear.rows != linear.columns and not is_complex(linear.output_dtype):
        return f"unitary, but its shape is {linear.rows} × {linear.columns}"
    x = probe(linear.columns, linear.input_dtype)
    image = linear.inner.forward(x)
    back = linear.inner.adjoint(image)
    if linear.isometry and _relative_difference(back, x) > tolerance:
        return f"{'unitary' if linear.facts.unitary else 'an isometry'}, but AᴴA is not the identity"
    if linear.coisometry:
        y = probe(linear.rows, linear.output_dtype, 1)
        if _relative_difference(linear.inner.forward(linear.inner.adjoint(y)), y) > tolerance:
            return f"{'unitary' if linear.facts.unitary else 'an isometry'}, but its adjoint is not its inverse"
    if linear.gain is not None and length(image) < linear.gain * length(x) * (1 - tolerance):
        return f"to have a gain of at least {linear.gain:.6g}, but one input has {length(image) / length(x):.6g}"
    if linear.diagonal is not None:
        # AᴴA ⪯ D means that D^-½ Aᴴ has a norm of at most one.
        roots = np.sqrt(linear.diagonal, dtype=float)
        floor = max(tolerance * roots.max(), 1e-100)
        if length(back / np.maximum(roots, floor)) > length(image) * (1 + tolerance):
            return "to have a diagonal majorant that does not lie above AᴴA"
    if linear.bound is not None and length(back) > linear.bound * length(image) * (1 + tolerance):
        return f"to have a norm of at most {linear.bound:.6g}, but it is at least {length(back) / length(image):.6g}"
    return None
