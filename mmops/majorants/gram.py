"""A quadratic block that is many small problems with one matrix, as either factor of ‖U V − Y‖² is."""

from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, inner, is_complex
from mmops.majorants.point import Watch
from mmops.majorants.stored import StoredFit, Transposed, lifted
from mmops.modelling.forms import Bilinear, Form, Source
from mmops.modelling.symbols import Variable
from mmops.operators.base import Explicit

# The Gram identity gives the fit's value only while its summands are at most this many times larger.
MOST_CANCELLATION = {np.dtype(np.float64): 1e5, np.dtype(np.float32): 4e3}


class GramModel:
    """The smooth terms as Σₙ ½ xₙᴴ (G + Dₙ) xₙ + ⟨bₙ, xₙ⟩ plus a constant, where xₙ is row n of `rows`.

    ``gram`` is G, or a stack with one for each row if the weights differ between rows. ``ridge`` is the
    diagonal D and ``linear`` is b. None of them needs the fit's argument, which is as large as the data.
    """

    gram: Array
    linear: Array
    diagonal: Array

    def __init__(self, fit: StoredFit, stored: Explicit) -> None:
        self.fit, self.local, self.point = fit, fit.local, fit.local.point
        self.shape = (stored.before, stored.matrix.shape[1], stored.after)
        self.shape = self.shape[::-1] if isinstance(stored, Transposed) else self.shape
        self.count, self.width = stored.before * stored.after, stored.matrix.shape[1]
        self.precise = np.result_type(self.local.dtype, float)
        self.weights = _by_problem(fit.weights(), stored)
        ridge = fit.ridge()
        self.ridge = self.rows(ridge).astype(float) if isinstance(ridge, np.ndarray) else np.float64(ridge)
        form, variable = fit.state.term.form, self.local.block.pieces[0].variable
        # Whether the fit's argument at x = 0 is the form's offset, wherever the other variables are.
        self._plain = all(_vanishes(source, variable) for _, source in form.parts)
        outside = {v for state in self.local.terms for v in state.term.form.variables} - {variable}
        self._outside = Watch(self.point, outside)

    @property
    def stacked(self) -> bool:
        return np.ndim(self.weights) == 2

    def rows(self, flat: Array) -> Array:
        """One row for each small problem. It is a view where the layout allows."""
        return np.ascontiguousarray(flat.reshape(self.shape).swapaxes(1, 2)).reshape(self.count, self.width)

    def flat(self, rows: Array) -> Array:
        before, width, after = self.shape
        return rows.reshape(before, after, width).swapaxes(1, 2).ravel()

    def renew(self) -> None:
        """Catch up with the other variables, by one product with the data."""
        if not self._outside.stale:
            return
        local, fit = self.local, self.fit
        self._at_zero, slope = self._expansion_at_zero()
        self._cross = self.linear = self.rows(local.maps[fit.number].adjoint(slope))
        for k in fit.others:
            t = self._argument_at_zero(local.terms[k].term.form)
            local.terms[k].function.gradient(t, slope := np.empty_like(t))
            self.linear = self.linear + self.rows(local.maps[k].adjoint(slope))
        self.gram = self._gram(fit.stored().matrix)
        self.diagonal = np.asarray(lifted(np.diagonal(self.gram, 0, -2, -1).real + self.ridge))
        if not np.isfinite(self.gram).all():
            raise local.breakdown()
        self._outside.mark()

    def product(self, x: Array) -> Array:
        """G xₙ for each row."""
        return np.matmul(self.gram, x[..., None])[..., 0] if self.stacked else x @ self.gram.T

    def gradient(self, x: Array) -> Array:
        gradient = self.product(x)
        gradient += self.linear
        if self.fit.others:
            gradient += self.ridge * x
        return gradient

    def chunks(self) -> list[slice]:
        """Runs of rows whose `hessians` fit in the cache."""
        height = max(2**18 // self.width**2, 1)
        return [slice(start, start + height) for start in range(0, self.count, height)]

    def hessians(self, chosen: Array | slice) -> Array:
        """G + Dₙ for the chosen rows, as a new stack."""
        ridge = np.broadcast_to(self.ridge, (self.count, self.width))[chosen]
        stack = np.empty((len(ridge), self.width, self.width), self.gram.dtype)
        stack[...] = self.gram[chosen] if self.stacked else self.gram
        np.einsum("nii->ni", stack)[...] += ridge
        return stack

    def magnitudes(self) -> tuple[float, float]:
        x = self.rows(self.local.x)
        return float(np.sum(self.diagonal * np.abs(x) ** 2)), 2 * (abs(self._at_zero) + abs(self.fit.state.value))

    def publish(self, x: Array, decrease: float, prox_value: float = 0.0) -> None:
        """Move the block to the rows ``x``, which lower the objective by about ``decrease``."""
        local = self.local
        precise = x.astype(self.precise, copy=False)
        cross, square = inner(self._cross, x), inner(precise, self.product(precise)) / 2
        value, size = self._at_zero + cross + square, abs(self._at_zero) + abs(cross) + square
        # Where rounding could pass for a rise, leave the value to be found from the misfit itself.
        # A block with no cofactors takes too few steps for that to matter to its speed.
        precision, rounding = self.point.model.precision, (2 * self.point.model.eps + 1e-14) * size
        trusted = bool(local.cofactors) and size <= MOST_CANCELLATION[precision] * abs(value) and rounding <= decrease
        for state in local.terms:
            state.forget(value if trusted and state is self.fit.state else None)
        local.publish(self.flat(x), prox_value)

    def _expansion_at_zero(self) -> tuple[float, Array]:
        """The fit's value and gradient where the block is zero."""
        state, known = self.fit.state, self.point.shared.setdefault("fits at their offsets", {})
        if self._plain and state in known:
            return known[state][0], known[state][1]
        form = state.term.form
        if self._plain:
            offset = np.zeros((), form.dtype) if form.offset is None else form.offset
            t = offset if offset.ndim else np.full(form.size, offset)
        else:
            t = self._argument_at_zero(form)
        slope = np.empty_like(t)
        expansion = state.function.gradient(t, slope), slope
        if self._plain:
            known[state] = expansion
        return expansion

    def _argument_at_zero(self, form: Form) -> Array:
        return form.evaluate({**self.point.values, self.local.block.pieces[0].variable: np.zeros_like(self.local.x)})

    def _gram(self, matrix: Any) -> Array:
        A = matrix.astype(np.result_type(matrix.dtype, float), copy=False)
        if self.stacked:
            A = A.toarray() if scipy.sparse.issparse(A) else A
            outer = (A.conj()[:, :, None] * A[:, None, :]).reshape(len(A), -1)
            gram = (self.weights @ outer).reshape(self.count, self.width, self.width)
        else:
            if np.ndim(self.weights):
                A = scipy.sparse.diags_array(np.sqrt(self.weights)) @ A
            gram = (A.conj() if is_complex(A.dtype) else A).T @ A
            gram = gram.toarray() if scipy.sparse.issparse(gram) else gram
            gram = gram if np.ndim(self.weights) else self.weights * gram
        return np.ascontiguousarray(gram if is_complex(self.local.dtype) else gram.real)


def _by_problem(weights: Weights, stored: Explicit) -> Weights:
    """One weight, one for each row of the matrix, or a table with those of each small problem."""
    if not isinstance(weights, np.ndarray) or weights.ndim == 0:
        return float(weights)
    table = weights.reshape(stored.before, -1, stored.after).swapaxes(1, 2).reshape(-1, stored.matrix.shape[0])
    return (table[0] if (table == table[0]).all() else table).astype(float)


def _vanishes(source: Source, variable: Variable) -> bool:
    """Whether the source is zero whenever the variable is."""
    if isinstance(source, Variable):
        return source is variable
    if isinstance(source, Form):
        return source.offset is None and all(_vanishes(part, variable) for _, part in source.parts)
    return isinstance(source, Bilinear) and (_vanishes(source.left, variable) or _vanishes(source.right, variable))
