"""A block of unknowns, and the objective as a function of that block alone."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.errors import Breakdown, ModelError
from mmops.kernels.fused import dot
from mmops.majorants.point import Point, TermState
from mmops.modelling.forms import Form
from mmops.modelling.model import CompositeTerm, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.reading.opaque import OperatorFailure
from mmops.penalties.derived import Segment, Stacked
from mmops.penalties.evaluators import ProxEvaluator

# What one NumPy or kernel call costs before it touches any data.
CALL_NS = 3000.0


@dataclass(frozen=True, eq=False)
class Piece:
    """A whole variable, or its entries at the sorted flat positions ``index``."""

    variable: Variable
    index: Array | None = None

    @property
    def size(self) -> int:
        return self.variable.size if self.index is None else self.index.size


class Block:
    """The block's entries as one flat vector ``x``, with a map from it to each term that it touches.

    ``x`` is the variable's own array when the block is exactly one variable. Otherwise it is a copy that
    `sync` fills and `commit` writes back. A real variable in a complex block keeps a zero imaginary part.
    """

    def __init__(self, point: Point, pieces: Sequence[Piece]) -> None:
        model = point.model
        self.point, self.pieces, self.compiled, self.team = point, tuple(pieces), model.compiled, model.team
        self.variables = frozenset(piece.variable for piece in pieces)
        self.dtype = np.result_type(*{model.dtype(variable) for variable in self.variables})
        ends = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()
        self.size = ends[-1]
        self._places = {p.variable: (p, slice(a, b)) for p, a, b in zip(pieces, ends, ends[1:], strict=False)}
        self.is_whole = len(pieces) == 1 and pieces[0].index is None
        self.x = point.values[pieces[0].variable] if self.is_whole else np.empty(self.size, self.dtype)

        terms = dict.fromkeys(term for piece in pieces for term in model.terms_of[piece.variable])
        self.terms: list[TermState] = [point.states[term] for term in terms if isinstance(term, SmoothTerm)]
        self.composite = [term for term in terms if isinstance(term, CompositeTerm)]
        # Processes differ in what they know of this block, so whatever decides their steps must be pooled.
        self.distributed = any(part in model.scattered for part in (*terms, *self.variables))
        places = self._places.items()
        self._common = [entries for v, (_, entries) in places if self.distributed and v not in model.scattered]
        self.prox = self._own_prox()
        self._partners = [state.term.form.partners(self.variables) for state in self.terms]
        self.partners = frozenset[Variable]().union(*self._partners)
        self.maps: list[LinearMap] = [self.jacobian(state.term.form) for state in self.terms]
        # Counts the times that `maps` changed, so that whatever is derived from them can tell it is stale.
        self.renewals = 0
        self._gradient: Array | None = None
        self._gradient_at = self._prox_value_at = -1
        self._prox_value = 0.0
        self._synced_at = point.clock
        self._pull()

    @property
    def quadratic(self) -> bool:
        return all(state.function.traits.quadratic for state in self.terms)

    @property
    def opaque(self) -> bool:
        return self.team.any(any(linear.opaque for linear in self.maps))

    @property
    def step_cost(self) -> float:
        """Roughly the nanoseconds of one gradient, one forward application and the passes between."""
        terms = zip(self.terms, self.maps, strict=True)
        own = self.size + 8 * CALL_NS + sum(2 * m.cost + 2 * s.function.cost + 8 * CALL_NS for s, m in terms)
        return self.team.max(own)

    @property
    def scattered(self) -> bool:
        """Whether each process holds different entries of the block."""
        return not self.variables.isdisjoint(self.point.model.scattered)

    def pool(self, vector: Array) -> None:
        """Average a vector over the processes, on the entries that they all hold."""
        for entries in self._common:
            self.team.average(vector[entries])

    def pooled(self, weights: Weights) -> Weights:
        """Diagonal weights on which the processes agree wherever they hold the same entries."""
        if not self._common:
            return weights
        if not self.scattered and not self.team.any(np.ndim(weights)):
            return self.team.total(float(weights))
        full = np.broadcast_to(weights, self.size).astype(real_dtype(self.dtype))
        self.pool(full)
        return full

    def jacobian(self, form: Form) -> LinearMap:
        linear = form.jacobian(self.variables, self._embed, self.point.values)
        assert linear is not None
        return linear

    def sync(self) -> None:
        """Catch up with what other blocks and joint steps have changed."""
        point = self.point
        if self._synced_at == point.clock:
            return
        moved = {v for v in self.variables | self.partners if point.changed_at[v] > self._synced_at}
        self._synced_at = point.clock
        if not moved.isdisjoint(self.variables):
            self._pull()
        if not moved.isdisjoint(self.partners):
            self.renewals += 1
            for k, state in enumerate(self.terms):
                if not moved.isdisjoint(self._partners[k]):
                    self.maps[k] = self.jacobian(state.term.form)

    def commit(self, prox_value: float | None = None) -> None:
        """Publish ``x``. The caller has already moved the terms, and gives the new value of ``prox``."""
        point = self.point
        if not self.is_whole:
            for variable, (piece, entries) in self._places.items():
                target, part = point.values[variable], self.x[entries]
                target[slice(None) if piece.index is None else piece.index] = (
                    part if is_complex(target.dtype) else part.real
                )
        point.note_change(self.variables)
        if prox_value is not None:
            point.replace_separable_value(self._prox_value, prox_value)
            self._prox_value, self._prox_value_at = prox_value, point.clock
        if self.partners.isdisjoint(self.variables):
            self._synced_at = point.clock

    def smooth_value(self) -> float:
        return self.team.total(sum(state.value for state in self.terms))

    def prox_value(self) -> float:
        """The value of ``prox`` at ``x``. Read it before moving ``x``: `commit` replaces it."""
        if self._prox_value_at != self.point.clock:
            self._prox_value = self.prox.value(self.x) if self.prox else 0.0
            self._prox_value_at = self.point.clock
        return self._prox_value

    def gradient(self) -> Array:
        """The gradient of the smooth terms at ``x``. It is cached, so it must not be written to."""
        if self._gradient is None:
            self._gradient = np.zeros(self.size, self.dtype)
        if self._gradient_at != self.point.clock:
            self.pull_back([state.gradient for state in self.terms], self._gradient)
            self._gradient_at = self.point.clock
        return self._gradient

    def pull_back(self, gradients: Sequence[Array], out: Array) -> None:
        """``out = Σ Aᴴ gradient`` over the terms: the one adjoint of an iteration."""
        for k, gradient in enumerate(gradients):
            self._apply(k, self.maps[k].apply_adjoint, gradient, out, k > 0)
        if gradients:
            self.pool(out)

    def push_forward(self, direction: Array, images: Sequence[Array]) -> None:
        """Store each term's image of ``direction``: the one forward application of an iteration."""
        for k, image in enumerate(images):
            self._apply(k, self.maps[k].apply, direction, image, False)

    def _apply(self, k: int, apply: Callable[[Array, Array, bool], None], vector: Array, out: Array, add: bool) -> None:
        label, began = self.terms[k].term.label, time.perf_counter()
        try:
            apply(vector, out, add)
        except OperatorFailure as failure:
            raise Breakdown(f"{label}: {failure}") from failure
        self.point.seconds[label, "operator"] += time.perf_counter() - began

    def new_images(self) -> list[Array]:
        return [np.zeros(linear.rows, linear.output_dtype) for linear in self.maps]

    def dot(self, a: Array, b: Array) -> float:
        return self.team.total(dot(a, b, self.compiled))

    def within_rounding(self, excess: float, other_value: float = 0.0) -> bool:
        """Whether a value that is too high by ``excess`` is explained by rounding."""
        eps = self.point.model.eps
        if not math.isfinite(excess):
            return False
        size = self.team.total(sum(abs(state.value) for state in self.terms)) + abs(other_value)
        if excess <= (eps + 32 * np.finfo(float).eps) * size:
            return True
        # A formula may cancel: each entry's error then follows its curvature times its square.
        squares = 0.0
        for state in self.terms:
            sizes = state.function.curvature(state.argument, 0.0) * np.abs(state.argument).astype(float) ** 2
            squares += float(sizes @ sizes)
        return excess <= 8 * eps * math.sqrt(self.team.total(squares))

    def blame(self, images: Sequence[Array] | None = None) -> Breakdown:
        """The error for a gradient or an image that is not finite."""
        self.team.fall_silent()
        suspects = [state for state in self.terms if not np.isfinite(state.gradient).all()]
        if not suspects:
            with contextlib.suppress(OperatorFailure):
                pairs = zip(self.terms, self.maps, strict=True)
                suspects = [state for state, m in pairs if not np.isfinite(m.adjoint(state.gradient)).all()]
        if not suspects and images is not None:
            suspects = [s for s, image in zip(self.terms, images, strict=True) if not np.isfinite(image).all()]
        labels = ", ".join(state.term.label for state in (suspects or self.terms)[:5])
        return Breakdown(
            f"{labels}: the operator or the penalty gave NaN or overflowed. Check it at the last good point, "
            "and rescale the data if its magnitude is extreme."
        )

    def _pull(self) -> None:
        if not self.is_whole:
            for variable, (piece, entries) in self._places.items():
                source = self.point.values[variable]
                self.x[entries] = source if piece.index is None else source[piece.index]

    def _embed(self, linear: LinearMap, variable: Variable) -> LinearMap:
        piece, entries = self._places[variable]
        if piece.index is not None:
            linear = build.on_columns(linear, piece.index)
        if linear.input_dtype != self.dtype:
            linear = build.compose(linear, build.real_part(piece.size, self.dtype))
        if len(self.pieces) > 1:
            linear = build.compose(linear, build.gather(np.arange(entries.start, entries.stop), self.size, self.dtype))
        return linear

    def _own_prox(self) -> ProxEvaluator | None:
        model, segments = self.point.model, []
        for variable, (piece, entries) in self._places.items():
            function = model.separable.get(variable)
            if function is None:
                continue
            if piece.index is not None and (function := function.restrict(piece.index)) is None:
                raise ModelError(
                    f"{', '.join(model.separable_labels[variable])} ties entries of {model.names[variable]} together "
                    "across the blocks given; keep those entries in one block."
                )
            segments.append(Segment(entries, function, model.dtype(variable) != self.dtype))
        if len(self.pieces) > 1 and segments:
            return Stacked(segments, self.size)
        return segments[0].function if segments else None
