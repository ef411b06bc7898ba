"""The step of a nonsmooth block whose fit is to Fourier samples of very uneven density."""

import dataclasses

import numpy as np

from mmops.majorants.diagonal import term_majorant
from mmops.majorants.local import LocalModel
from mmops.operators.facts.sampling import uneven_sampling
from mmops.planning.choice import Choice, Request
from mmops.planning.composite_blocks import dual_loop
from mmops.schemes.composite.inexact_vmfb import InexactForwardBackward
from mmops.schemes.prox.density_weighted import DensityWeighted
from mmops.schemes.prox.vmfb import ForwardBackward
from mmops.schemes.step import Step
from mmops.schemes.switch import Switch
from mmops.tuning import LEAST_DENSITY_SPREAD, LEAST_DUAL_RATE


def with_density_weights(request: Request, usual: Choice) -> Choice:
    """Density-weighted steps where they apply. The ``usual`` step takes over once they stall."""
    local = request.local
    if usual.kind not in ("prox", "inexact prox") or not request.only or not _is_plain(local):
        return usual
    fit = int(np.argmax([linear.cost for linear in local.maps]))
    hessian = local.terms[fit].function.hessian()
    if hessian is None or hessian[1] is not None:
        return usual
    if (sampling := uneven_sampling(local.maps[fit], local.block.pieces[0].variable.shape)) is None:
        return usual
    curvatures = hessian[0] * sampling.density
    # The user's own weights may have evened the rows out already.
    if not (top := float(curvatures.max())) > 0 or top < LEAST_DENSITY_SPREAD * np.median(curvatures[curvatures > 0]):
        return usual
    rest = [(state, linear) for k, (state, linear) in enumerate(zip(local.terms, local.maps, strict=True)) if k != fit]
    others = sum(float(np.max(term_majorant(linear, state.curvature(), 3).value)) for state, linear in rest)
    # Steps of the gradient on the other terms would be the bottleneck, and L-BFGS does better on those.
    if others > LEAST_DUAL_RATE * np.median(curvatures[curvatures > 0]):
        return usual
    loop = dual_loop(local, True) if local.composite else None
    plain = (
        InexactForwardBackward(local, lambda _: top, 1.0, loop, 0.5)
        if loop
        else ForwardBackward(local, lambda _: top, 1.0)
    )
    first = DensityWeighted(plain, loop, fit, sampling.density, others)

    def successor(_: float) -> Step | None:
        if not first.has_stalled:
            return None
        usual.step.start()
        return usual.step

    description = (
        f"density-weighted PDHG: {local.terms[fit].term.label} fits Fourier samples off the grid, and probing finds "
        f"their density; if it stalls, {usual.description}"
    )
    checked = ("the run moves towards a primal-dual point only as far as lowers the objective", *usual.checked)
    step = Switch(first, successor)
    return dataclasses.replace(
        usual, method="density-weighted PDHG", step=step, description=description, checked=checked
    )


def _is_plain(local: LocalModel) -> bool:
    """One whole variable in one process. It is convex, its smooth terms quadratic, and its constraints in its prox."""
    model = local.point.model
    if not (local.terms and local.block.is_whole and local.convex_prox) or model.cofactors or model.comm.size > 1:
        return False
    traits = [state.traits for state in local.terms]
    convex = all(own.convex and own.convex.value for own in traits)
    return local.quadratic and convex and not any(term.function.constrains for term in local.composite)
