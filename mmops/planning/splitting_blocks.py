"""The splitting step, for convex blocks whose smooth terms are quadratic."""

import dataclasses
import math

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.errors import Obstacle
from mmops.kernels.primal_dual import Passes, Separable, stencil_steps
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.modelling.composite import CompositeTerm
from mmops.operators import build
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.facts import spectra
from mmops.operators.facts.bounds import every
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.derivative import Differences
from mmops.penalties.prox.table import compact, take
from mmops.planning.channels import with_channels_first
from mmops.planning.choice import Choice, Request
from mmops.planning.composite_blocks import pdhg_checks, term_names
from mmops.planning.stencil_terms import bare_norms, separable_parts, stencil_terms
from mmops.schemes.composite.dual_steps import Dual, NormDual, OperatorDual, ProxDual
from mmops.schemes.composite.dual_terms import DualTerm, lifted
from mmops.schemes.composite.quadratic_duals import Quadratic, QuadraticDual, as_dual_term
from mmops.schemes.composite.relaxed_pdhg import RelaxedPdhg
from mmops.schemes.composite.resolvents import EntrywiseResolvent, FourierResolvent, ProxResolvent, Resolvent
from mmops.schemes.composite.splitting import Splitting

# The ``rows`` and ``columns`` of each term's `Dual`.
_Steps = list[tuple[Weights, Weights]]


def splitting(request: Request, at_any_cost: bool = False) -> Choice:
    """It takes several times the iterations of a nested prox, so by default it suits only cheap smooth terms."""
    local = request.local
    _admit(request)
    grid, fused = stencil_terms(local)
    if not fused and (planar := with_channels_first(local)):
        local, grid, fused = planar
    diagonal, fits = _split_hessian(local)
    others, size = [DualTerm(local, term) for term in local.composite if term not in fused], math.prod(grid)
    terms = [*fused, *(other.term for other in others)]

    def passes_with(parts: list[Separable] | None, quadratics: dict[TermState, Weights]) -> Passes:
        parts = _with_quadratics(local, parts or [Separable()] * (local.size // size), quadratics)
        return Passes(grid, local.dtype, list(fused.values()), parts, external=bool(others))

    hessian = _circulant_hessian(local) if fits else None
    if hessian and (grams := every(_circulant_gram(local, term, hessian) for term in terms)):
        resolvent, steps = _by_fft(local, passes_with(None, dict.fromkeys(local.terms, 0.0)), hessian, grams)
        name, how = "ADMM", "each with an exact solve by the FFT"
    else:
        cost = sum(math.inf if fit.linear.opaque else fit.linear.cost for fit in fits)
        if not at_any_cost and cost > tuning.COSTLIEST_DUAL_FIT * _prox_cost(local):
            raise Obstacle("the smooth terms' operators cost far more than a dual step")
        others += fits
        passes = passes_with(parts := separable_parts(local, size), diagonal)
        resolvent = (ProxResolvent if parts is None else EntrywiseResolvent)(local, passes, _total(local, diagonal))
        steps = [stencil_steps(term, grid, passes.bands) for term in passes.terms] + [_steps(term) for term in others]
        name, how = "relaxed PDHG", "in one pass each" if parts and not others else "each with an exact primal step"
        how += f", and with the dual of {' and '.join(fit.term.label for fit in fits)}" if fits else ""
    held = zip(resolvent.passes.duals, steps, fused.values(), strict=False)
    stencils = [Dual(u, *own, term.weight) for u, own, term in held]
    rest = [_operator_dual(term, *own) for term, own in zip(others, steps[len(fused) :], strict=True)]
    step = RelaxedPdhg(Splitting(resolvent, stencils, rest), terms)
    description = f"{name}: primal-dual iterations on {term_names(local)}, {how}"
    return Choice(name, step, description, step.batch * step.splitting.cost, False, pdhg_checks(local, bool(others)))


def _admit(request: Request) -> None:
    local, options = request.local, request.options
    if options.metric or options.relaxation or not options.accelerate:
        raise Obstacle("a forward-backward step was asked for")
    if local.comm.size > 1:
        raise Obstacle("the model is split over processes")
    if not local.composite or max(local.size, *(t.form.size for t in local.composite)) < tuning.SMALLEST_SPLITTING:
        raise Obstacle("the block is small")
    if not (request.alone and local.affine) or local.cofactors:
        raise Obstacle("other blocks would move its terms")
    if not local.quadratic:
        raise Obstacle("the smooth terms are not quadratic")
    if not (local.convex_prox and all(state.traits.convex and state.traits.convex.value for state in local.terms)):
        raise Obstacle("the block is not known to be convex")


def _weights(state: TermState) -> Weights:
    if (hessian := state.function.hessian()) is None or hessian[1] is not None:
        raise Obstacle(f"the Hessian of {state.term.label} is not diagonal in its argument")
    return hessian[0]


def _split_hessian(local: LocalModel) -> tuple[dict[TermState, Weights], list[DualTerm]]:
    """The smooth terms whose Hessian in x is diagonal, each with it; and the others."""
    found = {state: m.diagonal_gram(_weights(state)) for state, m in zip(local.terms, local.maps, strict=True)}
    fits = [as_dual_term(local, state, _weights(state)) for state, own in found.items() if own is None]
    return {state: own for state, own in found.items() if own is not None}, fits


def _total(local: LocalModel, diagonals: dict[TermState, Weights]) -> Weights:
    return compact(np.asarray(sum(diagonals.values()), real_dtype(local.dtype)))


def _circulant_hessian(local: LocalModel) -> Spectrum | None:
    """That of all the smooth terms, if the block has no prox."""
    roots = ((np.sqrt(_weights(state)), m) for state, m in zip(local.terms, local.maps, strict=True))
    scaled = (build.compose(build.diagonal(root, m.rows, m.output_dtype), m) for root, m in roots)
    spectrum = None if local.prox else spectra.merge((linear.gram_spectrum() for linear in scaled), np.add)
    if spectrum and spectrum.exact and spectrum.values.size > 1:
        return spectrum if is_complex(local.dtype) else spectrum.real_part()
    return None


def _prox_cost(local: LocalModel) -> float:
    """Roughly the nanoseconds of one application of everything that is not smooth."""
    own = sum(local.jacobian(term.form).cost for term in local.composite)
    return own + (local.prox.cost / 2 if local.prox else 0.0)


def _by_fft(local: LocalModel, passes: Passes, hessian: Spectrum, grams: list[Array]) -> tuple[Resolvent, _Steps]:
    varying = [values for values in (hessian.values, *grams) if values.size > 1]
    axes = [axis for axis in range(len(hessian.shape)) if any(values.shape[axis] > 1 for values in varying)]
    resolvent = FourierResolvent(local, passes, hessian, axes)
    return resolvent, [(1.0, resolvent.diagonal(gram)) for gram in grams]


def _circulant_gram(local: LocalModel, term: CompositeTerm, hessian: Spectrum) -> Array | None:
    """The spectrum of a circulant at or above LᴴL, on the Hessian's grid."""
    found = (linear := local.jacobian(term.form)).gram_spectrum()
    on_grid = found is not None and (found.shape == hessian.shape or found.values.size == 1)
    return found.values if found is not None and on_grid and (found.exact or _drops_rows(linear.unwrapped)) else None


def _drops_rows(linear: LinearMap) -> bool:
    """Whether the map is a stack of periodic differences with some rows set to zero."""
    if isinstance(linear, Blocks):
        return linear.own_rows and not linear.own_columns and all(map(_drops_rows, linear.parts))
    if not isinstance(linear, Differences):
        return False
    diagonals = [own for band in range(len(linear.bands)) for own in linear.diagonals(band).values()]
    return all(np.isin(own, (0, own[(len(own) - 1) // 2])).all() for own in diagonals)


def _with_quadratics(local: LocalModel, parts: list[Separable], diagonals: dict[TermState, Weights]) -> list[Separable]:
    """Add ½ curvature |x|² + ⟨∇F(0), x⟩ to each band, for the sum F of these terms."""
    if not diagonals:
        return parts
    target, direction, size = np.empty_like(local.x), local.new_direction(), local.size // len(parts)
    curvature = _total(local, diagonals)
    for state, argument in zip(local.terms, direction.images, strict=True):
        if state in diagonals:
            offset = np.zeros_like(argument) + (0 if state.term.form.offset is None else state.term.form.offset)
            state.function.gradient(offset, argument)
    local.adjoint(direction.images, target)
    spans = (slice(band * size, (band + 1) * size) for band in range(len(parts)))
    return [
        dataclasses.replace(part, curvature=take(curvature, span), target=-target[span])
        for part, span in zip(parts, spans, strict=True)
    ]


def _operator_dual(term: DualTerm, rows: Weights, columns: Weights) -> OperatorDual:
    if isinstance(term.function, Quadratic):
        return QuadraticDual(term, rows, columns)
    if (found := bare_norms(term.term)) is None:
        return ProxDual(term, rows, columns)
    grid, norms = found
    return NormDual(
        term, rows, columns, Passes(grid, term.term.form.dtype, [norms], [Separable()] * norms.bands, False)
    )


def _steps(term: DualTerm) -> tuple[Weights, Weights]:
    """The ``rows`` and ``columns`` of a `Dual`: exact where LᴴL is diagonal, and otherwise estimated."""
    if (gram := term.linear.diagonal_gram(1.0)) is not None:
        return 1.0, gram
    rows = term.row_squares()
    if isinstance(term.function, Quadratic) and np.ndim(w := term.function.w):
        # A dual grows with its row's weight. The root of that does better than either the weight or none.
        rows = rows / np.sqrt(lifted(w, term.local))
    return rows, term.column_squares(rows)
