"""The splitting step, for convex blocks whose smooth terms are a quadratic that the entries or the FFT diagonalise."""

import dataclasses
import math

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights, real_dtype
from mmops.errors import Obstacle
from mmops.kernels.primal_dual import Passes, Separable, stencil_steps
from mmops.majorants.circulant import block_spectrum
from mmops.majorants.local import LocalModel
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.derivative import Differences
from mmops.penalties.prox.table import compact, take
from mmops.planning.choice import Choice, Request
from mmops.planning.composite_blocks import pdhg_checks, term_names
from mmops.planning.stencil_terms import bare_norms, separable_parts, stencil_terms
from mmops.schemes.composite.dual_steps import Dual, NormDual, OperatorDual, ProxDual
from mmops.schemes.composite.dual_terms import DualTerm
from mmops.schemes.composite.relaxed_pdhg import RelaxedPdhg
from mmops.schemes.composite.resolvents import EntrywiseResolvent, FourierResolvent, ProxResolvent, Resolvent
from mmops.schemes.composite.splitting import Splitting


def splitting(request: Request) -> Choice:
    local = request.local
    _admit(request)
    hessian = _hessian(local)
    grid, fused = stencil_terms(local)
    size, others = math.prod(grid), [DualTerm(local, term) for term in local.composite if term not in fused]
    grams = _circulant_grams(local, hessian) if isinstance(hessian, Spectrum) else {}
    parts = None if grams else separable_parts(local, size)
    quadratic = _with_quadratic(local, parts or [Separable()] * (local.size // size), 0.0 if grams else hessian)
    passes = Passes(grid, local.dtype, list(fused.values()), quadratic, external=bool(others))
    terms = [*fused, *(other.term for other in others)]
    resolvent: Resolvent
    steps: list[tuple[Weights, Weights]]
    if isinstance(hessian, Spectrum):
        spectra = [hessian.values, *grams.values()]
        axes = [axis for axis in range(len(hessian.shape)) if any(v.size > 1 and v.shape[axis] > 1 for v in spectra)]
        resolvent = FourierResolvent(local, passes, hessian, axes)
        steps = [(1.0, resolvent.diagonal(grams[term])) for term in terms]
        name, how = "ADMM", "each with an exact solve by the FFT"
    else:
        resolvent = (ProxResolvent if parts is None else EntrywiseResolvent)(local, passes, hessian)
        steps = [stencil_steps(term, grid, passes.bands) for term in passes.terms] + [_steps(term) for term in others]
        name, how = "relaxed PDHG", "in one pass each" if parts and not others else "each with an exact primal step"
    held = zip(passes.duals, steps, passes.terms, strict=False)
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


def _hessian(local: LocalModel) -> Weights | Spectrum:
    total: Weights = 0.0
    for state, linear in zip(local.terms, local.maps, strict=True):
        hessian = state.function.hessian()
        if hessian is None or hessian[1] is not None or (own := linear.diagonal_gram(hessian[0])) is None:
            break
        total = total + own
    else:
        return compact(np.asarray(total, real_dtype(local.dtype)))
    spectrum = None if local.prox else block_spectrum(local, 1.0, probing=False)
    if spectrum is None or not spectrum.exact:
        raise Obstacle("the smooth terms' Hessian is neither diagonal, nor circulant with no prox beside it")
    return spectrum


def _circulant_grams(local: LocalModel, hessian: Spectrum) -> dict[object, Array]:
    """For each term, the spectrum of a circulant at or above LᴴL."""
    grams = {}
    for term in local.composite:
        linear = local.jacobian(term.form)
        found = linear.gram_spectrum()
        known = found is not None and (found.exact or _drops_rows(linear.unwrapped))
        if found is None or not known or not (found.shape == hessian.shape or found.values.size == 1):
            raise Obstacle(f"the FFT does not diagonalise the operator of {term.label}")
        grams[term] = found.values
    return grams


def _drops_rows(linear: LinearMap) -> bool:
    """Whether the map is a stack of periodic differences with some rows set to zero."""
    if isinstance(linear, Blocks):
        return linear.own_rows and not linear.own_columns and all(map(_drops_rows, linear.parts))
    if not isinstance(linear, Differences):
        return False
    diagonals = [own for band in range(len(linear.bands)) for own in linear.diagonals(band).values()]
    return all(np.isin(own, (0, own[(len(own) - 1) // 2])).all() for own in diagonals)


def _with_quadratic(local: LocalModel, parts: list[Separable], curvature: Weights) -> list[Separable]:
    """Add ½ curvature |x|² + ⟨∇F(0), x⟩ to each band."""
    if not local.terms:
        return parts
    target, direction, size = np.empty_like(local.x), local.new_direction(), local.size // len(parts)
    for state, argument in zip(local.terms, direction.images, strict=True):
        offset = np.zeros_like(argument) + (0 if state.term.form.offset is None else state.term.form.offset)
        state.function.gradient(offset, argument)
    local.adjoint(direction.images, target)
    spans = (slice(band * size, (band + 1) * size) for band in range(len(parts)))
    return [
        dataclasses.replace(part, curvature=take(curvature, span), target=-target[span])
        for part, span in zip(parts, spans, strict=True)
    ]


def _operator_dual(term: DualTerm, rows: Weights, columns: Weights) -> OperatorDual:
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
    return rows, term.column_squares(rows)
