"""Refuse the models that no scheme here can be trusted with, and say what would work."""

import numpy as np

from mmops.errors import ModelError
from mmops.modelling.model import Model, SmoothTerm


def admit(model: Model) -> None:
    for term in model.smooth:
        if term.function.traits.majorant is None:
            raise ModelError(f"{term.label}: {term.function.traits.refusal}")
        if np.isfinite(term.function.traits.domain_floor):
            _admit_domain(model, term)
    for composite in model.composite:
        if composite in model.scattered and (composite.function.constrains or any(composite.form.products())):
            raise ModelError(
                f"{composite.label} cannot be distributed: it is a constraint behind an operator, or a nonsmooth "
                "term on a product. Use mm.distance_to_box or mm.huber in its place."
            )
        convex = composite.function.convex
        if convex and convex.value:
            continue
        surrogate = getattr(composite.penalty, "_surrogate", None)
        remedy = f"Use the smooth surrogate {surrogate}" if surrogate else "Use a smooth penalty such as mm.cauchy"
        unknown = " If it is convex, set convex = True on its class." if convex is None else ""
        if composite.form.dtype.kind == "c" and any(v.dtype.kind == "f" for v in composite.form.variables):
            unknown += " An FFT is unitary only on a variable declared with dtype=complex."
        raise ModelError(
            f"{composite.label} is nonsmooth and not known to be convex, so it needs an exact prox. It has none here: "
            "it sits behind an operator that is not unitary, or shares its entries with a term that it cannot be "
            f"fused with. {remedy}, or make its argument a variable.{unknown}"
        )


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
