"""Notice a variable that is real only by default, where the data look as if they came from a complex one."""

import math
from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, inner, is_complex, length
from mmops.majorants.point import Point
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.entrywise import ToComplex
from mmops.operators.primitives.products import Product
from mmops.penalties.prox.sets import Ball
from mmops.tuning import IMAGINARY_SHARE

OPENING = "A real variable meets complex data"


def complex_data_warnings(model: Model) -> list[str]:
    """A variable is taken to be meant as real if it has a bound, or enters a real FFT or a nonlinear function."""
    found = []
    for variable in model.variables if model.comm.size == 1 else ():
        if not variable._real_by_default or variable in model.nonlinear:
            continue
        terms = [term for term in model.terms_of[variable] if is_complex(term.form.dtype)]
        terms += [term for term in model.fused.get(variable, ()) if isinstance(term, CompositeTerm)]
        fits = [term for term in terms if term.form.offset is not None and is_complex(term.form.dtype)]
        # Another unknown in the same fit may account for the imaginary part.
        fits = [term for term in fits if not any(is_complex(other.dtype) for other in term.form.variables)]
        fits = [term for term in fits if not any(_has_real_fft(linear) for linear, _ in term.form.parts)]
        if fits and not _is_bounded(model, variable) and (fit := _complex_fit(model, variable, fits)):
            name = model.names[variable]
            found.append(
                f"{OPENING}: {name} has no imaginary part with which to fit {fit.label}. If it may have one, declare "
                "it with dtype=complex. If it is meant to be real, declare it with dtype=float to silence this warning."
            )
    return found


def confirmed_warnings(warnings: Sequence[str], point: Point) -> list[str]:
    """Those of a plan's warnings that are of this kind, unless the answer fits data that could have refuted it."""
    if not (own := [warning for warning in warnings if warning.startswith(OPENING)]):
        return []
    model = point.model
    fused = [term for terms in model.fused.values() for term in terms if isinstance(term, CompositeTerm)]
    for form in (term.form for term in [*model.terms, *fused] if is_complex(term.form.dtype)):
        if form.offset is not None:
            data = length(np.full(form.size, form.offset))
            few = 2 * form.size <= sum(variable.size for variable in form.variables)
            if few or length(form.evaluate(point.values)) > IMAGINARY_SHARE / 2 * data:
                return own
    return []


def _is_bounded(model: Model, variable: Variable) -> bool:
    functions = [model.separable[variable]] if variable in model.separable else []
    functions += [term.function for term in model.terms_of[variable] if isinstance(term, CompositeTerm)]
    # A ball bounds each entry too, but suits complex entries as well.
    return any(
        f.constrains and (np.isfinite(f.lower) | np.isfinite(f.upper)).any() and not _is_ball(f) for f in functions
    )


def _has_real_fft(linear: LinearMap) -> bool:
    linear = linear.unwrapped
    if isinstance(linear, Product | Blocks):
        return any(map(_has_real_fft, linear.factors if isinstance(linear, Product) else linear.parts))
    return linear.fourier_layout is not None and linear.fourier_layout.half


def _is_ball(function: object) -> bool:
    return isinstance(getattr(function, "inner", function), Ball)


def _complex_fit(
    model: Model, variable: Variable, fits: list[SmoothTerm | CompositeTerm]
) -> SmoothTerm | CompositeTerm | None:
    """The first fit, if Σ Aᴴ data has a large imaginary part. The real adjoint gives that as Re Aᴴ(−i data)."""
    if variable in model.cofactors:
        return _of_real_product(fits)
    real, imaginary = (_pulled_back(model, variable, fits, unit) for unit in (1, -1j))
    if not length(imaginary) > IMAGINARY_SHARE * math.hypot(length(real), length(imaginary)):
        return None
    # In u + 1j * v, another variable is the imaginary part.
    for other in {v for term in fits for v in term.form.variables if v.size == variable.size} - {*model.cofactors}:
        own = _pulled_back(model, other, fits, 1) if other != variable else 0 * real
        if abs(inner(own, imaginary)) > 0.99 * length(own) * length(imaginary):
            return None
    return fits[0]


def _pulled_back(model: Model, variable: Variable, fits: list[SmoothTerm | CompositeTerm], unit: complex) -> Array:
    total = np.zeros(variable.size, model.precision)
    for term in fits:
        linear = term.form.jacobian(frozenset([variable]), lambda linear, _: linear, {})
        if linear is not None and term.form.offset is not None:
            linear.apply_adjoint(unit * np.full(term.form.size, term.form.offset), total, True)
    return total


def _of_real_product(fits: list[SmoothTerm | CompositeTerm]) -> SmoothTerm | CompositeTerm | None:
    """A fit whose only complex part is its data."""
    for term in fits:
        real = all(isinstance(build.factors_of(linear)[0], ToComplex) for linear, _ in term.form.parts)
        if real and np.any(np.imag(term.form.offset)):  # type: ignore[arg-type]
            return term
    return None
