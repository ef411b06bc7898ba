"""Refuse the models that no scheme here can be trusted with, and say what would work."""

from collections.abc import Iterator

import numpy as np

from mmops.errors import ModelError
from mmops.majorants.point import Point
from mmops.modelling.forms import Composition
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.simulators import Run
from mmops.penalties.smooth.measured import MeasuredEvaluator, Sample


def admit(model: Model) -> None:
    for term in model.smooth:
        if term.function.traits.majorant is None:
            raise ModelError(f"{term.label}: {term.function.traits.refusal}")
        if np.isfinite(term.function.traits.domain_floor) and not term.form.nonlinear:
            _admit_domain(model, term)
    for composite in model.composite:
        if composite in model.scattered and (composite.function.constrains or any(composite.form.products())):
            raise ModelError(
                f"{composite.label} cannot be distributed: it is a constraint behind an operator, or a nonsmooth "
                "term on a product. Use mm.distance_to_box or mm.huber in its place."
            )
        if composite.function.constrains and composite.form.nonlinear:
            raise ModelError(
                f"{composite.label} constrains a nonlinear expression, and steps on its linearisation cannot keep to "
                "that. Constrain the variables instead, or penalise the violation with mm.distance_to_box."
            )
        convex = composite.function.convex
        if convex and convex.value:
            continue
        unknown = " If it is convex, set convex = True on its class." if convex is None else ""
        if composite.form.dtype.kind == "c" and any(v.dtype.kind == "f" for v in composite.form.variables):
            unknown += " An FFT is unitary only on a variable declared with dtype=complex."
        raise ModelError(
            f"{composite.label} is nonsmooth and not known to be convex, so it needs an exact prox. It has none here: "
            "it sits behind an operator that is not unitary, or shares its entries with a term that it cannot be "
            f"fused with. {nonconvex_remedy(composite.penalty)}{unknown}"
        )


def nonconvex_remedy(penalty: object) -> str:
    """Either way the model stays nonconvex, and solved in one go at the final setting it stops at a poor minimum."""
    remedy = (
        "Put it on a new variable z, and add rho * mm.least_squares(z - e) for its argument e. Make rho a Parameter, "
        "start it near 0.01, and double it between calls of solve(init=result) until z agrees with e."
    )
    if surrogate := getattr(penalty, "_surrogate", None):
        remedy += (
            f" Or use the smooth surrogate {surrogate}, with a Parameter delta that starts at the size of the largest "
            "entries of e and is halved in the same way."
        )
    return remedy


def _admit_domain(model: Model, term: SmoothTerm) -> None:
    floor, edge = term.function.floor, term.function.traits.domain_floor
    if floor is not None and np.min(floor) >= edge:
        return
    bounded = all(v in model.separable and np.min(model.separable[v].lower) > -np.inf for v in term.form.variables)
    if bounded and term.form.opaque:
        return  # Nothing can be proven of an opaque operator, so each step is checked instead.
    raise ModelError(
        f"{term.label} needs its argument to stay at or above {edge:g}, and that cannot be shown. Add "
        "mm.nonnegative on its variables, and use an operator and a background with no negative entry."
    )


def admit_simulators(point: Point) -> None:
    """Refuse a user's forward model that fails at this point, or whose Jacobian is wrong there.

    One that computes in single precision sets the model's rounding.
    """
    raise_failures(point)
    if fault := simulator_fault(point):
        raise ModelError(fault)
    roundings = [run.eps for _, run in _runs(point)]
    for label, function, (_, value, gradient) in _samples(point):
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise ModelError(
                f"{label} has no finite {'gradient' if np.isfinite(value) else 'value'} at the start. Pass an init "
                "inside its domain, and away from any point at which it is not differentiable."
            )
        function.needs_gradient = True
        roundings.append(function.eps)
    if point.model.nonlinear or point.model.measured:
        point.model.rounding = point.model.comm.max(max([point.model.rounding, *roundings]))


def raise_failures(point: Point) -> None:
    for label, run in _runs(point):
        if (error := run.failure) is not None:
            raise ModelError(f"{label}: {run.function.name} raised {type(error).__name__}: {error}") from error
    for label, function, _ in _samples(point):
        if (error := function.failure) is not None:
            raise ModelError(f"{label} raised {type(error).__name__}: {error}") from error


def _samples(point: Point) -> Iterator[tuple[str, MeasuredEvaluator, Sample]]:
    for term in point.model.measured:
        assert isinstance(term.function, MeasuredEvaluator)
        yield term.label, term.function, term.function.sample(point.states[term].argument)


def simulator_fault(point: Point) -> str | None:
    for label, run in _runs(point):
        if np.isfinite(run.value).all() and (fault := run.function.fault(run)):
            return f"{label}: {fault}."
    return None


def _runs(point: Point) -> Iterator[tuple[str, Run]]:
    terms = point.model.terms if point.model.nonlinear else []
    for source, label in {source: term.label for term in terms for source in term.form.sources()}.items():
        if isinstance(source, Composition) and not source.function.entrywise:
            run = source.at(point.values)
            assert isinstance(run, Run)
            yield label, run
