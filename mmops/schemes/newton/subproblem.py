"""A block's objective as a `Program`, with a quadratic model in place of each smooth term that has no conic form."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, is_complex
from mmops.evidence import Evidence
from mmops.interior.program import Interval, Program, Term
from mmops.linalg.rows import TINY, Matrix, as_csr, as_dense, widened
from mmops.majorants.coupled import coupled_gram, is_coupled
from mmops.majorants.factored import matrix_of, middle_of, quadratic_forms, row_weights
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState, accounted
from mmops.modelling.forms import Form
from mmops.operators.base import LinearMap
from mmops.penalties.conic import Conic, conic_form, has_powers, has_smooth_conic_form, smooth_conic_form
from mmops.schemes.newton.powers import PowerModel
from mmops.tuning import LARGEST_DENSE


class Placed(NamedTuple):
    """A conic form, and the numbers of its terms among the program's and of its powers among all."""

    label: str
    conic: Conic
    numbers: range
    powers: range


def is_modelled(state: TermState) -> bool:
    """Whether the program holds only a quadratic model of the term."""
    return not (state.traits.quadratic or has_smooth_conic_form(state.term.penalty, state.term.layout))


def is_whole(local: LocalModel) -> bool:
    """Whether the program is the block's objective itself."""
    functions = [term.function for term in local.composite] + ([local.prox] if local.prox else [])
    return not (any(map(is_modelled, local.terms)) or any(map(has_powers, functions)))


class Subproblem:
    """It holds for as long as the other blocks stay where they are. Its unknowns are x, and then the extra ones."""

    def __init__(self, local: LocalModel) -> None:
        self.local, self.size = local, as_real(local.x).size
        self._at_zero = {**local.point.values, **local.values_at(np.zeros_like(local.x))}
        self._terms: list[Term] = []
        self._linear, self._constant, self._extra = np.zeros(self.size), 0.0, 0
        self.placed: list[Placed] = []
        self.powers: list[PowerModel] = []
        for label, form, function in ((term.label, term.form, term.function) for term in local.composite):
            matrix = matrix_of(local, label, local.jacobian(form))
            self._place(label, conic_form(function, form.size, form.dtype), matrix, self._offset(label, form))
        if local.prox is not None:
            labels = [label for v in local.block.places for label in local.point.model.separable_labels.get(v, [])]
            self._place(" and ".join(labels), conic_form(local.prox, local.size, local.dtype), None, None)
        self.modelled: list[tuple[TermState, Matrix, Array]] = []
        # These are modelled too, by a dense Hessian in place of rows.
        self._coupled: list[tuple[TermState, LinearMap]] = []
        for state, linear in zip(local.terms, local.maps, strict=True):
            term = state.term
            matrix, offset = matrix_of(local, term.label, linear), self._offset(term.label, term.form)
            if state.traits.quadratic:
                self._add_quadratic(state, matrix, offset)
            elif is_coupled(local, state, linear) and self.size + self._extra <= LARGEST_DENSE:
                self._coupled.append((state, linear))
            elif is_modelled(state):
                self.modelled.append((state, matrix, offset))
            else:
                self._place(term.label, smooth_conic_form(term.penalty, term.layout), matrix, offset)
        columns, self._fixed = self.size + self._extra, quadratic_forms(local)
        self._terms = [term._replace(matrix=widened(term.matrix, columns)) for term in self._terms]
        self.modelled = [(state, widened(matrix, columns), offset) for state, matrix, offset in self.modelled]
        self._linear = np.concatenate([self._linear, np.zeros(self._extra)])
        if self._fixed is not None and self._extra:
            self._fixed = as_csr(scipy.sparse.block_diag([self._fixed, scipy.sparse.csr_array((self._extra,) * 2)]))
        self._last: Program | None = None

    def program(self, majorant_weight: float) -> Program:
        """With the models taken at the current point. The programs share one analysis, unless a term is coupled."""
        if self._last is not None and not (self.modelled or self.powers or self._coupled):
            return self._last
        terms, linear, constant = list(self._terms), self._linear, self._constant
        for state, matrix, offset in self.modelled:
            t, slope = as_real(state.argument).astype(float), as_real(state.gradient).astype(float)
            weights = np.minimum(row_weights(state, majorant_weight), 1 / TINY)
            terms.append(Term(Interval(smoothing=1 / weights), matrix, offset - t))
            linear, constant = linear + slope @ matrix, constant + state.value + slope @ (offset - t)
        for power in self.powers:
            power.move_to(as_real(self.local.x).astype(float))
            matrix, offset = widened(power.matrix, len(linear)), power.offset - power.t
            terms.append(Term(Interval(smoothing=1 / power.curvature), matrix, offset))
            linear, constant = linear + power.slope @ matrix, constant + power.value + power.slope @ offset
        fixed = self._fixed
        for state, own in self._coupled:
            x, padding = as_real(self.local.x).astype(float), (0, self._extra)
            gram = coupled_gram(self.local, state, own, majorant_weight)
            slope = state.gradient.astype(float) @ matrix_of(self.local, state.term.label, own)
            fixed = np.pad(gram, padding) + (0 if fixed is None else as_dense(fixed))
            linear = linear + np.pad(slope - gram @ x, padding)
            constant += state.value + (gram @ x / 2 - slope) @ x
        system = None if self._last is None or self._coupled else self._last.system
        self._last = program = Program(terms, len(linear), linear, fixed, constant, system, self.local.compiled)
        # Near the minimum the slopes' pull cancels, and no residual can be small beside what is left.
        slopes = [as_real(state.gradient) for state, _, _ in self.modelled] + [power.slope for power in self.powers]
        if slopes:
            moduli = np.zeros(program.rows.count)
            for slope, span in zip(slopes, program.spans[len(self._terms) :], strict=True):
                moduli[span] = np.abs(slope)
            program.linear_sizes += program.rows.moduli.adjoint(moduli)
        return program

    def entries(self, x: Array) -> Array:
        """The block's entries among a program's unknowns."""
        return x[: self.size].astype(as_real(self.local.x).dtype).view(self.local.dtype)

    def duals(self, program: Program, y: Array) -> list[Array]:
        """Sᵀy for each composite term: a subgradient at its argument."""
        found = []
        pulls = [power.slope + own for power, own in self._power_duals(program, y)]
        for term, (_, conic, numbers, powers) in zip(self.local.composite, self.placed, strict=False):
            pairs = zip(conic.terms, numbers, strict=True)
            dual = sum(((y[program.spans[k]] @ own.matrix)[: conic.size] for own, k in pairs), np.zeros(conic.size))
            dual += sum(pulls[k] @ own.matrix for (own, _, _), k in zip(conic.powers, powers, strict=True))
            found.append((dual.view(complex) if is_complex(term.form.dtype) else dual).astype(term.form.dtype))
        return found

    def conjugate_excess(self, program: Program, y: Array) -> float:
        """Σ f*(u) − q*(u) over the terms f with a model q, where u = ∇f + y. The dual value is lower by this much.

        It is infinite if a conjugate is unknown, or only asserted, or if a term has no rows and so no y.
        """
        if self._coupled:
            return math.inf
        total = self.power_excess(program, y)
        for (state, _, _), span in zip(self.modelled, program.spans[len(self._terms) :], strict=False):
            t, u = as_real(state.argument), (as_real(state.gradient) + y[span]).astype(as_real(state.gradient).dtype)
            conjugate = state.function.conjugate(u.view(state.gradient.dtype))
            if conjugate is None or state.function.conjugate_evidence != Evidence.PROVEN:
                return math.inf
            summands = state.value, conjugate, -float(u.astype(float) @ t), -program.smoothing[span] @ y[span] ** 2 / 2
            total += sum(summands) + 2 * self.local.eps * sum(map(abs, summands))
        return float(total)

    def power_excess(self, program: Program, y: Array) -> float:
        """The powers' share of `conjugate_excess`."""
        return sum(power.conjugate_excess(own) for power, own in self._power_duals(program, y))

    def expect(self, program: Program, y: Array) -> None:
        """Let the next models of the powers learn from this dual point."""
        for power, own in self._power_duals(program, y):
            power.expect(own)

    def _power_duals(self, program: Program, y: Array) -> list[tuple[PowerModel, Array]]:
        spans = program.spans[len(self._terms) + len(self.modelled) :]
        return [(power, y[span]) for power, span in zip(self.powers, spans, strict=True)]

    def labels(self, program: Program, y: Array) -> list[str]:
        """The terms on whose rows y has a share that counts."""
        sizes = np.abs(y) * program.system.row_units
        least = 1e-7 * sizes.max()
        return [p.label for p in self.placed if any(sizes[program.spans[k]].max() > least for k in p.numbers)]

    def _offset(self, label: str, form: Form) -> Array:
        """The term's argument where the block is zero."""
        if form.variables <= self.local.variables and self.local.block.is_whole and not form.depth:
            return as_real(np.full(form.size, 0 if form.offset is None else form.offset, form.dtype)).astype(float)
        return as_real(accounted(self.local.point.seconds, label, "operator", form.evaluate, self._at_zero)).astype(
            float
        )

    def _add_quadratic(self, state: TermState, matrix: Matrix, offset: Array) -> None:
        """Expand about zero, where a least-squares term has no slope and so loses no digits."""
        form, function = state.term.form, state.function
        t, slope = np.zeros((2, form.size), form.dtype)
        if middle_of(state) is None:
            smoothing = 1 / row_weights(state, 1.0)
            if smoothing.min() < 1 / TINY:
                self._terms.append(Term(Interval(smoothing=smoothing), matrix, offset))
            self._constant += function.gradient(t, slope) + float(as_real(slope) @ offset)
        else:
            as_real(t)[:] = offset
            self._constant += function.gradient(t, slope)
        if slope.any():
            self._linear += as_real(slope).astype(float) @ matrix

    def _place(self, label: str, conic: Conic, matrix: Matrix | None, offset: Array | None) -> None:
        """Add the terms of ``conic``, taken at ``matrix`` x + ``offset``, or at x itself."""
        numbers = range(len(self._terms), len(self._terms) + len(conic.terms))
        self.placed.append(Placed(label, conic, numbers, range(len(self.powers), len(self.powers) + len(conic.powers))))

        def composed(own: Matrix, shift: Weights) -> tuple[Matrix, Array]:
            rows = own if own.shape[1] == conic.size else own[:, : conic.size]
            if matrix is None or offset is None:
                return rows, np.asarray(shift)
            return (matrix, shift + offset) if own is conic.whole.matrix else (rows @ matrix, shift + rows @ offset)

        for t, weight, exponent in conic.powers:
            rows, start = composed(t.matrix, t.offset)
            self.powers.append(
                PowerModel(rows if isinstance(rows, np.ndarray) else as_csr(rows), start, weight, exponent)
            )
        for function, own, shift in conic.terms:
            rows, shift = composed(own, shift)
            if own.shape[1] > conic.size:
                rows = scipy.sparse.hstack([widened(as_csr(rows), self.size + self._extra), own[:, conic.size :]])
            self._terms.append(Term(function, rows if isinstance(rows, np.ndarray) else as_csr(rows), shift))
        self._constant += conic.constant
        self._extra += conic.extra
