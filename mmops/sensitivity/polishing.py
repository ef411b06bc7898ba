"""Newton steps on the optimality conditions, which take an answer on the right face to rounding."""

import numpy as np

from mmops import tuning
from mmops.arrays import Array
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective
from mmops.sensitivity.curvatures import ProxCurvature
from mmops.sensitivity.hessian import Hessian
from mmops.sensitivity.inverse import Inverse, NegativeCurvature
from mmops.solving.result import Result


@np.errstate(all="ignore")
def polished(objective: Objective, result: Result, operators: OperatorCache, first: Hessian) -> dict[Variable, Array]:
    """The variables after as many steps as lower the residual of ``first``, which is the Hessian at the result.

    A nonsmooth term's dual u is a subgradient at a point p near its argument t. A step solves Σ Lᵀ(u + Δu) = 0 with
    Δu = M (L Δx + t − p).
    """
    best = first
    for _ in range(tuning.POLISHING_STEPS):
        if best.residual <= tuning.POLISHED_RESIDUAL:
            break
        # A step must also move the held rows, onto their kinks.
        inverse = Inverse(best, tuning.GRADIENT_BUDGET, eliminating=False)
        parts = [summand.curvature for summand in best.summands]
        duals = [p.dual + p.apply(p.argument - p.nearest) if isinstance(p, ProxCurvature) else p.dual for p in parts]
        try:
            move = inverse.shifted_solve(-best.pulled_back(duals), 1e-8)[0]
        except NegativeCurvature:
            break
        moved = zip(best.summands, duals, best.changes(move), strict=True)
        point = best.x + move, [dual + change for summand, dual, change in moved if not summand.bound.smooth]
        new = Hessian(objective, result, operators, False, point) if np.isfinite(move).all() else best
        if not new.residual < best.residual:
            break
        best = new
    # An entry that was exactly on a bound or a kink stays there.
    x = np.where(np.abs(best.x - first.x) <= 1e-13 * np.abs(first.x).max(), first.x, best.x)
    return {variable: best.coordinates.part(x, variable) for variable in first.values}
