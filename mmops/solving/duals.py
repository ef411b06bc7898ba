"""Each written term's subgradient at the answer, recovered from the terms that the solve merged, pooled or fused."""

import functools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, length, real_dtype
from mmops.errors import ModelError
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.majorants.terms import TermState
from mmops.modelling.expressions import Grouped
from mmops.modelling.model import CompositeTerm
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective, Term
from mmops.penalties.derived import Rotated
from mmops.penalties.prox.fusion import Placed
from mmops.schemes.step import Step
from mmops.solving.gaps import composite_duals

# Terms on the same entries settle their shares in a few rounds, unless both are curved there.
MOST_ROUNDS = 200


class FusedTerms:
    """Terms that share one prox at x, where the other terms' gradient is ``gradient``.

    ``size`` is the length to which the rounding of x is relative. Behind an operator, x may be only that rounding.
    """

    def __init__(self, pieces: Sequence[Placed], x: Array, gradient: Array, size: float) -> None:
        self.pieces, self.x, self.gradient, self.size = pieces, x, gradient, max(size, length(x))

    @functools.cached_property
    def duals(self) -> list[Array]:
        """Dykstra's algorithm on the prox of a short step from x. Its corrections are the terms' subgradients."""
        step = 0.01 * self.size / (length(self.gradient) or 1.0) or 1.0
        z = (self.x - step * self.gradient).astype(self.x.dtype)
        functions = [piece.penalty._bind(piece.layout) for piece in self.pieces]
        duals = [np.zeros(z.size if piece.index is None else piece.index.size, z.dtype) for piece in self.pieces]
        for _ in range(MOST_ROUNDS):
            before = z.copy()
            for piece, function, dual in zip(self.pieces, functions, duals, strict=True):
                index, squares = slice(None) if piece.index is None else piece.index, np.abs(piece.scale) ** 2
                metric = 1 / (step * np.where(squares > 0, squares, 1.0))
                steps = 1 / function.conform(metric.astype(real_dtype(z.dtype)) if metric.ndim else float(metric))
                t = (piece.scale * z[index] + piece.shift + steps * dual).astype(z.dtype)
                function.prox(t, steps, nearest := np.empty_like(t))
                z[index] -= step * np.conj(piece.scale) * ((t - nearest) / steps - dual)
                dual[...] = (t - nearest) / steps
            if length(z - before) <= 4 * np.finfo(z.dtype).eps * (length(z) + step * length(self.gradient)):
                break
        return duals


@dataclass(frozen=True)
class _Entry:
    """``share`` of a flat array, or of one of the fused terms' duals. Weak references leave the operators free."""

    label: str
    shape: Shape
    share: float
    source: Array | tuple[FusedTerms, int]
    entries: slice | Array | None = None
    penalty: Any = None
    argument: Any = None
    # The order in which the flat array runs over the axes, where a term merged some of them.
    order: Shape | None = None

    def flat(self) -> Array:
        flat = self.source[0].duals[self.source[1]] if isinstance(self.source, tuple) else self.source
        return np.asarray(self.share * (flat if self.entries is None else flat[self.entries]))

    def dual(self) -> Array:
        if self.order is None:
            return self.flat().reshape(self.shape)
        return self.flat().reshape([self.shape[k] for k in self.order]).transpose(np.argsort(self.order))


class Duals:
    def __init__(self, objective: Objective, point: Point, steps: Sequence[Step]) -> None:
        model, composite = point.model, composite_duals(steps)
        found: dict[int, Any] = {id(term): state.gradient for term, state in point.states.items()}
        found |= {id(term): TermState(term, point.values, point.seconds).gradient for term in model.folded.values()}
        found |= {id(term): dual for term, dual in composite.items()}
        for variable, function in model.separable.items():
            x, gradient = point.values[variable], _gradient(point, steps, composite, variable)
            homes = pieces = model.fused[variable]
            size = length(x)
            if isinstance(function, Rotated):
                size *= function.scale**0.5
                x, gradient = homes[0].form.evaluate(point.values), function.linear.forward(gradient) / function.scale
                pieces = [Placed(homes[0].penalty, homes[0].layout)]
            fused = FusedTerms(pieces, x, gradient, size)
            found |= {id(home): (fused, k) for k, home in enumerate(homes)}
        self._names, self._entries = model.names, []
        for term, (label, home, share) in zip(objective._terms, model.written, strict=True):
            entries = None
            while id(home) in model.moved:
                _, home, entries = model.moved[id(home)]
            source = found.get(id(home))
            if source is None:  # The term is a constant, or has no weight.
                source, share = np.broadcast_to(np.zeros((), model.precision), term.argument.size), 0.0
            references = weakref.ref(term.penalty), weakref.ref(term.argument)
            order = term.argument.grouping.order if isinstance(term.argument, Grouped) else None
            self._entries.append(_Entry(label, _shape(term), share, source, entries, *references, order))

    def of(self, objective: Any) -> Array:
        """The dual of the one term in ``objective``, which is recognised by identity, or else by how it prints."""
        if not isinstance(objective, Objective) or len(objective._terms) != 1:
            raise ModelError(f"dual takes one term of the objective, such as 0.1 * mm.l1(x), not {objective!r}.")
        term, label = objective._terms[0], objective._terms[0].text(self._names)
        alike = [entry for entry in self._entries if entry.label == label and entry.shape == _shape(term)]
        same = [entry for entry in self._entries if entry.penalty and entry.penalty() is term.penalty]
        same = [entry for entry in same if entry.argument() is term.argument]
        if same:
            return next((entry for entry in same if entry.label == label), same[0]).dual()
        alike = [entry for entry in alike if entry.argument and entry.argument() is term.argument] or alike
        if len(alike) != 1:
            several = "prints like several terms" if alike else "is not a term"
            raise ModelError(f"{label} {several} of the objective. Keep the term in a name, and pass that.")
        return alike[0].dual()

    def written(self, position: int) -> Array:
        """The flat dual of the term at this position in the objective."""
        return self._entries[position].flat()

    def __getstate__(self) -> dict[str, Any]:
        entries = [_Entry(entry.label, entry.shape, 1.0, entry.flat(), order=entry.order) for entry in self._entries]
        return {"_names": self._names, "_entries": entries}


def _shape(term: Term) -> Shape:
    """The shape of the argument as it was written."""
    return term.argument.grouping.original if isinstance(term.argument, Grouped) else tuple(term.argument.shape)


def _gradient(point: Point, steps: Sequence[Step], duals: dict[CompositeTerm, Array], variable: Variable) -> Array:
    """Σ Lᴴ dual over the terms that are not in the variable's prox."""
    own = (step.local for step in steps if step.local.block.is_whole and variable in step.local.variables)
    local = next(own, None) or LocalModel(point, [Piece(variable)])
    total = local.gradient().copy()
    for term in local.composite:
        local.jacobian(term.form).apply_adjoint(duals[term], total, True)
    return total
