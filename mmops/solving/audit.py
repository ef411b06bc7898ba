"""Test the user's own code at the point that a run has reached, where the planner's probes may not have been."""

import itertools

import numpy as np

from mmops.arrays import Array
from mmops.errors import Breakdown
from mmops.evidence import Evidence
from mmops.kernels.communicator import Communicator
from mmops.majorants.local import LocalModel
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import adjoint_mismatch, probe
from mmops.operators.reading.opaque import OperatorFailure
from mmops.planning.admission import simulator_fault
from mmops.schemes.sweep import Sweep

# Far above the rounding of a single-precision operator, and below any fault that would matter.
MISMATCH = 1e-4


def audit(sweep: Sweep, gradients: bool) -> None:
    """Before a run is called converged or stalled, make sure that the user's own code is not the reason."""
    if fault := simulator_fault(sweep.point):
        raise Breakdown(f"{fault} The check at the start had passed.")
    for step in sweep.steps:
        step.local.sync()
        if sweep.point.model.exact_adjoints and (
            gradients or not (step.conjugate_gains() and _passes_with_own_residual(step.local))
        ):
            _audit_operators(step.local)
        if gradients:
            _audit_gradients(step.local)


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
        length = float(np.linalg.norm(gradient))
        if not length > 0:
            continue
        slopes = []
        for reach in (float(np.linalg.norm(t)) or 1.0) * np.logspace(-1, -7, 7):
            step = (reach / length * gradient).astype(t.dtype)
            slopes.append((state.function.value(t + step) - state.function.value(t - step)) / (2 * reach))
        # Differences that agree with each other are no artefact of rounding.
        steady = [b for a, b in itertools.pairwise(slopes) if abs(a - b) < 0.01 * abs(b)]
        if steady and all(abs(slope - length) > 0.05 * length for slope in slopes):
            raise Breakdown(f"{state.term.label}: its gradient is not that of its value. Run mm.testing.check_penalty.")


def _mismatch(linear: LinearMap, x: Array, comm: Communicator) -> float:
    y = probe(linear.rows, linear.output_dtype, 3)
    return adjoint_mismatch(x, linear.forward(x), y, linear.adjoint(y), comm.sum)
