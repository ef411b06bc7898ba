"""Test the user's own code at the point that a run has reached, where the planner's probes may not have been."""

import itertools

import numpy as np

from mmops.arrays import Array, length
from mmops.errors import Breakdown
from mmops.evidence import Evidence
from mmops.kernels.communicator import Communicator
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import adjoint_mismatch, probe
from mmops.operators.reading.opaque import OperatorFailure
from mmops.penalties.smooth.measured import MeasuredEvaluator
from mmops.planning.admission import simulator_fault
from mmops.schemes.sweep import Sweep

# Far above the rounding of a single-precision operator, and below any fault that would matter.
MISMATCH = 1e-4


def audit(sweep: Sweep, gradients: bool) -> None:
    """Before a run is called converged or stalled, make sure that the user's own code is not the reason."""
    audit_simulators(sweep.point)
    for step in sweep.steps:
        step.local.sync()
        if sweep.point.model.exact_adjoints and (
            gradients or not (step.conjugate_gains() and _passes_with_own_residual(step.local))
        ):
            _audit_operators(step.local)
        if gradients:
            _audit_gradients(step.local)


def audit_simulators(point: Point) -> None:
    if fault := simulator_fault(point):
        raise Breakdown(f"{fault} The check at the start had passed.")


def _passes_with_own_residual(local: LocalModel) -> bool:
    """The dot test on x and the one opaque term's dual, whose images the stopping test has just computed afresh."""
    pairs = list(zip(local.terms, local.maps, strict=True))
    opaque = [state for state, linear in pairs if linear.opaque]
    if len(opaque) != 1 or not local.block.is_whole or opaque[0].term.form.variables != local.variables:
        return False
    back = local.gradient() - sum(linear.adjoint(state.gradient) for state, linear in pairs if not linear.opaque)
    state, offset = opaque[0], opaque[0].term.form.offset
    image = state.argument if offset is None else state.argument - offset
    return bool(state.gradient.any()) and adjoint_mismatch(local.x, image, state.gradient, back) <= MISMATCH / 100


def _audit_operators(local: LocalModel) -> None:
    """Raise `Breakdown` if an opaque operator fails a dot test on ``x`` itself."""
    forms = [term for term in local.composite if term.form.affine]
    if local.nonlinear:
        return _audit_maps(local, [(t.label, local.jacobian(t.form)) for t in local.block.terms if t.form.affine])
    maps = [(state.term.label, linear) for state, linear in zip(local.terms, local.maps, strict=True)]
    _audit_maps(local, maps + [(term.label, local.jacobian(term.form)) for term in forms])


def _audit_maps(local: LocalModel, maps: list[tuple[str, LinearMap]]) -> None:
    for label, linear in maps:
        try:
            mismatch = _mismatch(linear, local.x, local.comm) if local.comm.any(linear.opaque) else 0.0
        except OperatorFailure as failure:
            raise Breakdown(f"{label}: {failure}") from failure
        if not mismatch <= MISMATCH:
            raise Breakdown(
                f"{label}: the operator passed its checks on random vectors, but fails a dot test at this point by "
                f"{mismatch:.1e}. It is not linear, or it changed during the run."
            )


def _audit_gradients(local: LocalModel) -> None:
    """Raise `Breakdown` if a hand-written gradient disagrees with its value at every step length tried."""
    for state in local.terms:
        rule = state.traits.majorant
        if rule is None or not (rule.evidence == Evidence.ASSERTED or state.traits.measured):
            continue
        t, gradient = state.argument, state.gradient
        if not (size := length(gradient)) > 0:
            continue
        slopes = []
        for reach in (float(np.linalg.norm(t)) or 1.0) * np.logspace(-1, -7, 7):
            step = (reach / size * gradient).astype(t.dtype)
            slopes.append((state.function.value(t + step) - state.function.value(t - step)) / (2 * reach))
        # Differences that agree with each other are no artefact of rounding.
        steady = [b for a, b in itertools.pairwise(slopes) if abs(a - b) < 0.01 * abs(b)]
        if steady and all(abs(slope - size) > 0.05 * size for slope in slopes):
            raise Breakdown(f"{state.term.label}: its gradient is not that of its value. Run mm.testing.check_penalty.")


def kinked_terms(point: Point) -> list[str]:
    """The penalties from torch or JAX whose gradient jumps beside the point, where short steps prove nothing."""
    measured = ((state, f) for state in point.states.values() if isinstance(f := state.function, MeasuredEvaluator))
    return [state.term.label for state, function in measured if _gradient_jumps(function, state.argument)]


def _gradient_jumps(function: MeasuredEvaluator, t: Array) -> bool:
    """Bisect a short segment through t, keeping the half over which the gradient changes more."""
    reach = max(1e-4, function.eps**0.4)
    move = (reach * float(np.abs(t).max()) * probe(t.size, t.dtype)).astype(t.dtype)
    low, high = function.sample(t - move), function.sample(t + move)
    changes, least = [length(high.gradient - low.gradient)], 1e-3 * length(high.gradient)
    for _ in range(min(int(np.log2(reach / function.eps)) - 4, 24)):
        if not changes[-1] > least:
            return False
        middle = function.sample((low.t + high.t) / 2)
        low, high = max((low, middle), (middle, high), key=lambda ends: length(ends[1].gradient - ends[0].gradient))
        changes.append(length(high.gradient - low.gradient))
    return len(changes) > 4 and changes[-1] > changes[-5] / 2


def _mismatch(linear: LinearMap, x: Array, comm: Communicator) -> float:
    y = probe(linear.rows, linear.output_dtype, 3)
    return adjoint_mismatch(x, linear.forward(x), y, linear.adjoint(y), comm.sum)
