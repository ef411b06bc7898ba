"""The entries that one step moves, laid out as one flat vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.errors import ModelError
from mmops.modelling.model import Model
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.penalties.derived import Segment, Stacked
from mmops.penalties.evaluators import ProxEvaluator


@dataclass(frozen=True, eq=False)
class Piece:
    """A whole variable, or its entries at the flat positions ``index``, sorted unless its prox is entrywise."""

    variable: Variable
    index: Array | None = None

    @property
    def size(self) -> int:
        return self.variable.size if self.index is None else self.index.size


class Block:
    """Pieces of variables, end to end. A real variable in a complex block keeps a zero imaginary part."""

    def __init__(self, model: Model, pieces: Sequence[Piece]) -> None:
        self.model, self.pieces = model, tuple(pieces)
        self.variables = frozenset(piece.variable for piece in pieces)
        self.dtype = np.result_type(*{model.dtype(variable) for variable in self.variables})
        ends = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()
        self.size = ends[-1]
        self.places = {p.variable: (p, slice(a, b)) for p, a, b in zip(pieces, ends, ends[1:], strict=False)}
        self.is_whole = len(pieces) == 1 and pieces[0].index is None
        self.terms = list(dict.fromkeys(term for piece in pieces for term in model.terms_of[piece.variable]))
        # Each process holds different entries; or at least knows different things of the block.
        self.scattered = not self.variables.isdisjoint(model.scattered)
        self.distributed = self.scattered or not model.scattered.isdisjoint(self.terms)
        self._common = [part for v, (_, part) in self.places.items() if self.distributed and v not in model.scattered]

    def gather(self, values: dict[Variable, Array], x: Array) -> None:
        for variable, (piece, entries) in self.places.items():
            x[entries] = values[variable] if piece.index is None else values[variable][piece.index]

    def scatter(self, x: Array, values: dict[Variable, Array]) -> None:
        for variable, (piece, entries) in self.places.items():
            part = x[entries] if is_complex(values[variable].dtype) else x[entries].real
            values[variable][slice(None) if piece.index is None else piece.index] = part

    def embed(self, linear: LinearMap, variable: Variable) -> LinearMap:
        """A map of a whole variable, as a map of the block."""
        piece, entries = self.places[variable]
        if piece.index is not None:
            linear = build.on_columns(linear, piece.index)
        if linear.input_dtype != self.dtype:
            linear = build.compose(linear, build.real_part(piece.size, self.dtype))
        if len(self.pieces) > 1:
            linear = build.compose(linear, build.gather(np.arange(entries.start, entries.stop), self.size, self.dtype))
        return linear

    def prox(self) -> ProxEvaluator | None:
        """R: the nonsmooth terms on the block's entries that have an exact prox."""
        model, segments = self.model, []
        for variable, (piece, entries) in self.places.items():
            if (function := model.separable.get(variable)) is None:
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

    def average(self, vector: Array) -> None:
        """Average a vector over the processes, on the entries that they all hold."""
        for entries in self._common:
            self.model.comm.average(vector[entries])

    def averaged(self, weights: Weights) -> Weights:
        """Diagonal weights on which the processes agree wherever they hold the same entries."""
        if not self._common:
            return weights
        if not self.scattered and not self.model.comm.any(np.ndim(weights)):
            return self.model.comm.total(float(weights))
        full = np.broadcast_to(weights, self.size).astype(real_dtype(self.dtype))
        self.average(full)
        return full
