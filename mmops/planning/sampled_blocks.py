"""The steps of a nonsmooth block whose fit is to samples in another basis: a mask, or Fourier samples off the grid."""

import dataclasses
import math

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights, real_dtype
from mmops.majorants.diagonal import term_majorant
from mmops.majorants.local import LocalModel
from mmops.operators import build
from mmops.operators.facts.sampling import uneven_sampling
from mmops.penalties.prox.table import compact
from mmops.planning.choice import Choice, Request
from mmops.planning.composite_blocks import dual_loop
from mmops.schemes.composite.inexact_vmfb import InexactForwardBackward
from mmops.schemes.prox.dualised_fit import DensityWeighted, DouglasRachford, DualisedFit, prox_pair
from mmops.schemes.prox.fista import Fista
from mmops.schemes.prox.vmfb import ForwardBackward
from mmops.schemes.step import Step
from mmops.schemes.switch import Switch

_CHECKED = "the run moves towards a primal-dual point only as far as lowers the objective"


def with_dualised_fit(request: Request, usual: Choice) -> Choice:
    """Steps on the dual of the costliest fit, where they apply. The ``usual`` step takes over once they stall."""
    local = request.local
    if usual.kind not in ("prox", "inexact prox") or not request.only or not _is_plain(local):
        return usual
    fit = int(np.argmax([linear.cost for linear in local.maps]))
    linear, hessian = local.maps[fit], local.terms[fit].function.hessian()
    if hessian is None or hessian[1] is not None:
        return usual
    if (rows := build.adjoint(linear).diagonal_gram(1.0)) is not None:
        return _douglas_rachford(usual, fit, hessian[0], compact(np.asarray(rows, real_dtype(local.dtype))))
    sampling = uneven_sampling(linear, local.block.pieces[0].variable.shape)
    return usual if sampling is None else _density_weighted(usual, fit, hessian[0], sampling.density)


def _douglas_rachford(usual: Choice, fit: int, weights: Weights, rows: Weights) -> Choice:
    """For orthogonal rows with the squared lengths ``rows``, under a light prior."""
    fista, local = usual.step, usual.step.local
    if not isinstance(fista, Fista) or local.composite or not local.prox or local.size < tuning.SMALLEST_SPLITTING:
        return usual
    if local.prox.entrywise and local.maps[fit].diagonal_gram(weights) is not None:
        return usual  # The prox step's own metric is the Hessian.
    if (others := _other_curvature(local, fit, weights * rows)) is None:
        return usual
    top = float(np.max(weights * rows))
    z, w = prox_pair(local, top + others)
    # With an l1 prior, the ratio is its weight over the mean size of the nonzero entries.
    metric = local.dot(w, w * (z != 0)) / (abs(local.dot(w, z)) or math.inf)
    if not 0 < metric < tuning.MOST_RACHFORD_METRIC * top:
        return usual
    description = (
        f"Douglas–Rachford splitting: the rows of {local.terms[fit].term.label} are orthogonal, so its prox is exact; "
        f"for the last digits, {usual.description}"
    )
    step = _until_stalled(DouglasRachford(fista.plain, fit, rows, others, metric, w), fista)
    checked = (_CHECKED, *usual.checked)
    return dataclasses.replace(
        usual, method="Douglas–Rachford splitting", step=step, description=description, checked=checked
    )


def _density_weighted(usual: Choice, fit: int, weights: Weights, density: Array) -> Choice:
    local, curvatures = usual.step.local, weights * density
    top, others = float(curvatures.max()), _other_curvature(local, fit, curvatures)
    # The user's own weights may have evened the rows out already.
    if others is None or top < tuning.LEAST_DENSITY_SPREAD * np.median(curvatures[curvatures > 0]):
        return usual
    loop = dual_loop(local, True) if local.composite else None
    plain = (
        InexactForwardBackward(local, lambda _: top, 1.0, loop, 0.5)
        if loop
        else ForwardBackward(local, lambda _: top, 1.0)
    )
    description = (
        f"density-weighted PDHG: {local.terms[fit].term.label} fits Fourier samples off the grid, and probing finds "
        f"their density; if it stalls, {usual.description}"
    )
    step = _until_stalled(DensityWeighted(plain, loop, fit, density, others), usual.step)
    return dataclasses.replace(
        usual, method="density-weighted PDHG", step=step, description=description, checked=(_CHECKED, *usual.checked)
    )


def _other_curvature(local: LocalModel, fit: int, curvatures: Weights) -> float | None:
    """A bound on that of the other terms, given the fit's row by row. None unless it is far the smaller.

    Steps of the gradient on the other terms would otherwise be the bottleneck, and L-BFGS does better on those.
    """
    if not (seen := np.asarray(curvatures)[np.greater(curvatures, 0)]).size:
        return None
    rest = [(state, linear) for k, (state, linear) in enumerate(zip(local.terms, local.maps, strict=True)) if k != fit]
    others = sum(float(np.max(term_majorant(linear, state.curvature(), 3).value)) for state, linear in rest)
    return None if others > tuning.LEAST_DUAL_RATE * np.median(seen) else others


def _until_stalled(first: DualisedFit, usual: Step) -> Switch:
    def successor(_: float) -> Step | None:
        if not first.has_stalled:
            return None
        usual.start()
        return usual

    return Switch(first, successor)


def _is_plain(local: LocalModel) -> bool:
    """One whole variable in one process. It is convex, its smooth terms quadratic, and its constraints in its prox."""
    model = local.point.model
    if not (local.terms and local.block.is_whole and local.convex_prox) or model.cofactors or model.comm.size > 1:
        return False
    traits = [state.traits for state in local.terms]
    convex = all(own.convex and own.convex.value for own in traits)
    return local.quadratic and convex and not any(term.function.constrains for term in local.composite)
