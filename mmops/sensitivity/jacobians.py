"""Arrays for several variables as one real vector, and the derivatives of forms in those coordinates."""

import functools
from collections.abc import Iterable, Mapping

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, is_complex
from mmops.linalg.rows import Matrix, as_csr, is_sparse
from mmops.modelling.forms import Form, Values
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import Outline, assemble, outline
from mmops.operators.facts.estimates import probed_gram_diagonal
from mmops.tuning import CALL_NS, DIAGONAL_PROBES

# The relative step of a central difference of Jacobians. It is exact for products of two unknowns.
JACOBIAN_STEP = 1e-5


def width(dtype: np.dtype) -> int:
    """The real numbers in one entry."""
    return 2 if is_complex(dtype) else 1


class Coordinates:
    """The variables end to end in double precision, with real and imaginary parts interleaved."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.spans: dict[Variable, slice] = {}
        self.size = 0
        for variable in variables:
            self.spans[variable] = slice(self.size, self.size + variable.size * width(variable.dtype))
            self.size = self.spans[variable].stop

    def part(self, vector: Array, variable: Variable) -> Array:
        """A view of one variable's entries."""
        return vector[self.spans[variable]].view(complex if is_complex(variable.dtype) else float)

    def joined(self, values: Mapping[Variable, Array]) -> Array:
        vector = np.zeros(self.size)
        for variable, value in values.items():
            self.part(vector, variable)[...] = value
        return vector


def partial(form: Form, variable: Variable, values: Values) -> LinearMap | None:
    """The form's derivative in one variable."""
    return form.jacobian(frozenset({variable}), lambda linear, own: linear if own == variable else None, values)


class Jacobian:
    """The derivative L of a form at ``values``, from `Coordinates` to the real coordinates of the form."""

    def __init__(self, form: Form, coordinates: Coordinates, values: Values) -> None:
        self.form, self.coordinates, self.values = form, coordinates, values
        self.rows = form.size * width(form.dtype)
        own = sorted(form.variables, key=lambda variable: coordinates.spans[variable].start)
        self.maps = {v: linear for v in own if (linear := partial(form, v, values)) is not None}

    def forward(self, vector: Array) -> Array:
        out = np.zeros(self.form.size, self.form.dtype)
        for k, (variable, linear) in enumerate(self.maps.items()):
            linear.apply(self.coordinates.part(vector, variable), out, k > 0)
        return as_real(out)

    def add_adjoint(self, image: Array, out: Array) -> None:
        for variable, linear in self.maps.items():
            linear.apply_adjoint(image.view(self.form.dtype), self.coordinates.part(out, variable), True)

    def adjoint(self, image: Array) -> Array:
        self.add_adjoint(image, out := np.zeros(self.coordinates.size))
        return out

    def add_gram_diagonal(self, weights: Weights, out: Array) -> None:
        """Add about the diagonal of LᵀWL. ``weights`` has one number for each real or complex entry, or for all."""
        for variable, linear in self.maps.items():
            diagonal = linear.gram_diagonal(weights)
            if diagonal is None:
                diagonal = probed_gram_diagonal(linear, weights, DIAGONAL_PROBES) / DIAGONAL_PROBES
            out[self.coordinates.spans[variable]] += np.full(variable.size, diagonal).repeat(width(variable.dtype))

    def lengths(self, scales: Array) -> Array:
        """About the length of each row of L Diag(``scales``), from random vectors."""
        random = np.random.default_rng(0)
        images = (self.forward(scales * random.uniform(-1, 1, scales.size)) for _ in range(4))
        return np.asarray(np.sqrt(0.75 * sum(image * image for image in images)))

    @property
    def cost(self) -> float:
        return sum(linear.cost + 3 * CALL_NS for linear in self.maps.values()) + 2.0 * self.rows

    @functools.cached_property
    def outline(self) -> Outline:
        """What `matrix` would hold and take, in real coordinates."""
        parts, wide = [outline(linear) for linear in self.maps.values()], width(self.form.dtype)
        # Reordering interleaves the variables, so each widens the others' band.
        span = wide * len(parts) * max((part.span + 1 for part in parts), default=1) - 1
        return Outline(wide**2 * sum(part.entries for part in parts), span, wide**2 * sum(part.cost for part in parts))

    @functools.cached_property
    def matrix(self) -> Matrix:
        size, spans = self.coordinates.size, self.coordinates.spans
        parts = [(spans[variable].start, assemble(linear)) for variable, linear in self.maps.items()]
        if len(parts) == 1 and parts[0][1].shape[1] == size:
            return parts[0][1]
        if 4 * sum(part.size for _, part in parts if not is_sparse(part)) > self.rows * size:
            whole = np.zeros((self.rows, size))
            for start, part in parts:
                whole[:, start : start + part.shape[1]] = part.toarray() if is_sparse(part) else part
            return whole
        total = scipy.sparse.csr_array((self.rows, size))
        for start, part in parts:
            rows = as_csr(part)
            total += scipy.sparse.csr_array((rows.data, rows.indices + start, rows.indptr), shape=total.shape)
        return total

    def displaced(self, vector: Array, scales: Array) -> tuple[float, list[dict[Variable, Array]]]:
        """A step h that is short beside ``scales``, and the values at x ± h ``vector``. Zero if nothing would move."""
        spans = [self.coordinates.spans[variable] for variable in self.form.variables]
        speed = max((float(np.max(np.abs(vector[span]) / scales[span])) for span in spans), default=0.0)
        step, moves = JACOBIAN_STEP / speed if speed else 0.0, self.form.variables
        ends = ({v: self.values[v] + h * self.coordinates.part(vector, v) for v in moves} for h in (step, -step))
        return step, list(ends)

    def add_second_order(self, dual: Array, vector: Array, scales: Array, out: Array) -> None:
        """Add ∇²⟨dual, form⟩ ``vector``, the part of the Hessian that the Gauss-Newton matrix lacks."""
        step, ends = self.displaced(vector, scales)
        if step:
            ahead, behind = (Jacobian(self.form, self.coordinates, end).adjoint(dual) for end in ends)
            out += (ahead - behind) / (2 * step)
