"""A nonsmooth term g(L x + b) as the dual methods see it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, per_part, real_dtype
from mmops.errors import Breakdown
from mmops.kernels.fused import Pass, add_scaled, squared_distance
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import T, accounted
from mmops.modelling.composite import CompositeTerm, with_random_signs
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.facts.estimates import estimate_norm, probed_gram_diagonal
from mmops.tuning import DIAGONAL_PROBES, NORM_MARGIN

_MOREAU = Pass("out v t metric", "out = (v - t) / metric")
_PAIRING = Pass("u s t", sums=["u * (s - t)"])


class DualTerm:
    """The term's operator in one block. A product of unknowns is linearised where the block stands.

    A dual *metric* is the reciprocal of a dual step, and so the step of the prox of g that it takes.
    """

    def __init__(self, local: LocalModel, term: CompositeTerm) -> None:
        self.local, self.term, self.function = local, term, term.function
        self.linear, self.offset = local.jacobian(term.form), term.form.offset
        if any(term.form.sources()):
            self.offset = term.form.evaluate(local.point.values) - self.linear.forward(local.x)
        self.scattered = term in local.point.model.scattered
        # The last dual step took the prox of g at `_shifted`, and found `_contact` with this value.
        self._contact_value = 0.0

    @functools.cached_property
    def _shifted(self) -> Array:
        return self.new()

    @functools.cached_property
    def _contact(self) -> Array:
        return self.new()

    def call(self, operation: Callable[..., T], *arguments: Any) -> T:
        """Run something that applies the term's operator."""
        return accounted(self.local.point.seconds, self.term.label, "operator", operation, *arguments)

    def new(self) -> Array:
        return np.zeros(self.linear.rows, self.linear.output_dtype)

    def argument(self, x: Array, out: Array | None = None) -> Array:
        out = self.new() if out is None else out
        if self.offset is not None:
            out[...] = self.offset
        self.call(self.linear.apply, x, out, self.offset is not None)
        return out

    def dual_step(self, dual: Array, argument: Array, metric: Weights, out: Array) -> None:
        """The prox of g* at dual + argument / metric, by Moreau's identity. It is a subgradient of g."""
        add_scaled(self._shifted, argument, metric, dual, self.local.compiled)
        self._contact_value = self.function.prox(self._shifted, metric, self._contact)
        _MOREAU(self.local.compiled, *map(as_real, (out, self._shifted, self._contact)), per_part(metric, out))

    def minorant(self, dual: Array, argument: Array) -> float:
        """⟨dual, argument⟩ − g*(dual), for the ``dual`` that the last `dual_step` gave."""
        return self._contact_value + _PAIRING(self.local.compiled, *map(as_real, (dual, argument, self._contact)))[0]

    def projection(self, argument: Array) -> Array:
        self.function.project(inside := argument.copy())
        return inside

    def value_near(self, argument: Array) -> float:
        """The value of g at the nearest point of its domain."""
        return self.function.value(self.projection(argument) if self.function.constrains else argument)

    def conformed(self, metric: Weights) -> Weights:
        """Lift the zeros, and make the metric constant wherever the prox needs that."""
        return self.function.conform(lifted(metric, self.local))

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
        shape = self.local.block.averaged(self._gram_diagonal(self.linear, 1 / rows))
        return shape * self.squared_norm(1 / lifted(shape, self.local), rows)

    def distance_squared(self, rows: Weights, columns: Weights) -> float:
        """A guess at the squared distance that x must move to cancel the term's argument.

        Noise on a row that is nearly empty would ask for a move without end, so the rows' mean length is tried too.
        """
        local, argument = self.local, self.argument(self.local.x)
        metrics = (1 / rows, 1 / mean_of(rows, local))
        squares = local.comm.sums(*(squared_distance(argument, None, metric, local.compiled) for metric in metrics))
        return min(squares) / (mean_of(columns, local) or 1.0)

    def squared_norm(self, steps: Weights, metric: Weights) -> float:
        """An estimate of ‖Diag(metric)^−½ L Diag(steps)^½‖². Its users check it as they run."""
        roots = build.diagonal(np.sqrt(steps), self.local.size, self.local.dtype)
        norm = self.call(estimate_norm, build.compose(self.linear, roots), 1 / metric, 10, self.local.comm)
        if not math.isfinite(norm):
            raise breakdown([self])
        return NORM_MARGIN * self.local.comm.max(norm) ** 2 or 1.0

    def _gram_diagonal(self, linear: LinearMap, weights: Weights) -> Weights:
        """The diagonal of LᴴWL up to a factor. Probes give it where it varies by more than their own noise."""
        known = linear.gram_diagonal(weights)
        if self.local.comm.all(known is not None) and known is not None:
            return known
        squares = self.call(probed_gram_diagonal, linear, weights, DIAGONAL_PROBES)
        logs = np.log(squares[squares > 0])
        count, first, second = self.local.comm.sums(logs.size, logs.sum(), (logs**2).sum())
        if not count or not second / count - (first / count) ** 2 > 1:
            return 1.0
        return (squares / math.exp(first / count)).astype(real_dtype(self.local.dtype))


def adjoint(terms: Sequence[DualTerm], duals: Sequence[Array], out: Array) -> None:
    """``out = Σ Lᴴ dual``."""
    for k, (term, dual) in enumerate(zip(terms, duals, strict=True)):
        term.call(term.linear.apply_adjoint, dual, out, k > 0)
    if any(term.scattered for term in terms):
        terms[0].local.block.average(out)


def typical_value(local: LocalModel) -> float:
    """The typical value of the terms behind operators, found with random signs on x. It sets their rounding."""
    total = 0.0
    for term in local.composite:
        value = term.function.value(t := with_random_signs(term.form, local.point.values))
        if term.form.offset is not None and not term.function.constrains:
            # If x has few nonzeros the random signs may leave it as it is, and then their opposites do not.
            value = max(value, term.function.value(2 * term.form.offset - t))
        own = local.point.composite_value(term)
        if 1e3 * abs(own) < value < math.inf and term.function.value(t / 2) < value / 2.1:
            # It grows faster than a norm, so only its slope at the true argument tells what rounding does.
            argument, share = term.form.evaluate(local.point.values), 64 * local.eps
            outwards = np.where(argument == 0, 1, np.sign(argument)) * np.abs(t)
            value = own + abs(term.function.value(argument + share * outwards) - own) / share
        total += abs(value) if math.isfinite(value) else 0.0
    return local.comm.total(total)


def breakdown(terms: Sequence[DualTerm]) -> Breakdown:
    terms[0].local.comm.stop_reductions()
    return Breakdown(
        f"{', '.join(term.term.label for term in terms[:5])}: the operator or the prox gave NaN or "
        "overflowed. Check it at the last good point, and rescale the data if its magnitude is extreme."
    )


def lifted(weights: Weights, local: LocalModel) -> Weights:
    """Positive weights in the block's precision. Those that are zero get the mean."""
    top, dtype = local.comm.max(float(np.max(weights))), real_dtype(local.dtype)
    if local.comm.max(-float(np.min(weights))) == -top:
        return top or 1.0
    found = np.where(weights > top * np.finfo(dtype).eps ** 2, weights, mean_of(weights, local)).astype(dtype)
    return found if found.ndim else float(found)


def mean_of(weights: Weights, local: LocalModel) -> float:
    total, count = local.comm.sums(np.sum(weights, dtype=float), np.size(weights))
    return total / count
