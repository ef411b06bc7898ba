"""Where the search for a weight starts."""

import math
from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, as_real, length
from mmops.modelling.lowering import Lowering
from mmops.modelling.symbols import Parameter
from mmops.modelling.terms import Term
from mmops.sensitivity.answers import Solvable
from mmops.sensitivity.curvatures import SmoothCurvature
from mmops.sensitivity.hessian import BoundTerm
from mmops.sensitivity.jacobians import Coordinates, Jacobian, width
from mmops.solving.settings import assigned, parameters_in

# Conjugate gradients on the fit alone. So few give an estimate with the answer's scale, and little amplified noise.
STEPS = 6
# The median modulus of the second differences of white noise of unit deviation.
MEDIAN_DIFFERENCE = 0.6745 * 6**0.5


@np.errstate(all="ignore")
def balanced(problem: Solvable, weights: Sequence[Parameter], fit: Term, noise: float | None) -> Array:
    """For each weight, the factor on its present value at which its terms' gradient is as long as the noise's.

    The gradients are taken at a rough estimate. The factor is 1 where that does not apply.
    """
    lowering, coordinates = Lowering(float, False, problem._operators), Coordinates(problem._names)
    bound, x, factors = BoundTerm.of(fit, lowering), np.zeros(coordinates.size), np.ones(len(weights))
    if not (bound.smooth and bound.function.traits.quadratic and bound.form.affine):
        return factors
    values = {variable: coordinates.part(x, variable) for variable in problem._names}
    jacobian = Jacobian(bound.form, coordinates, values)
    curvature = SmoothCurvature(bound.function, bound.layout, bound.form.evaluate(values))
    direction = residual = -jacobian.adjoint(curvature.dual)
    first = length(residual)
    for _ in range(STEPS):
        if not length(residual) > 1e-6 * first:
            break
        product, square = jacobian.adjoint(curvature.apply(jacobian.forward(direction))), residual @ residual
        x += (step := square / (direction @ product)) * direction
        residual = residual - step * product
        direction = residual + (residual @ residual) / square * direction

    def deviation(t: Array) -> float:
        return math.sqrt(max(float(t @ curvature.apply(t)), 0.0) / (bound.layout.weight * t.size))

    squares = np.full(bound.form.size, curvature.diagonal() * bound.layout.weight)
    roots = np.sqrt(squares).repeat(width(bound.form.dtype))
    if noise is None:
        # A fit that can be exact leaves no residual. Too large a level is the safer error, since cross-validation
        # has false minima near interpolation.
        data = (roots * curvature.argument / bound.layout.weight)[roots > 0].reshape(-1, width(bound.form.dtype))
        roughness = float(np.median(np.abs(np.diff(data, 2, axis=0)))) / MEDIAN_DIFFERENCE if len(data) > 2 else 0.0
        level = max(deviation(as_real(bound.form.evaluate(values))), roughness)
    else:
        level = noise / math.sqrt(width(bound.form.dtype))
    noise_gradient = level * length(jacobian.adjoint(roots * np.random.default_rng(0).standard_normal(jacobian.rows)))

    def imbalance(terms: Sequence[Term]) -> float:
        """The logarithm of the length of the terms' gradient over the noise's, at the parameters' present values."""
        total, fresh = np.zeros(coordinates.size), Lowering(float, False, problem._operators)
        for own in (BoundTerm.of(term, fresh) for term in terms):
            Jacobian(own.form, coordinates, values).add_adjoint(_subgradient(own, own.form.evaluate(values)), total)
        noises = noise_gradient * BoundTerm.of(fit, fresh).layout.weight / bound.layout.weight
        return float(np.log(np.divide(length(total) * math.sqrt(len(weights)), noises)))

    for k, weight in enumerate(weights):
        others = [term for term in problem._objective._terms if term is not fit]
        terms = [term for term in others if weight in parameters_in([term])] or others
        now = imbalance(terms)
        with assigned({weight: 2 * weight.value}):
            power = (imbalance(terms) - now) / math.log(2)
        # Only a parameter that scales the gradient as a weight does is moved; a penalty's own width is not.
        if 0.9 < abs(power) < 2.1 and abs(power - round(power)) < 0.01:
            factors[k] = math.exp(-now / power)
    return factors


def _subgradient(bound: BoundTerm, t: Array) -> Array:
    """For a nonsmooth term, that at the end of a short prox step. A constraint has none to give."""
    out = np.zeros_like(t)
    if bound.smooth:
        bound.function.gradient(t, out)
    elif 0 < (value := bound.function.value(t)) < math.inf:
        bound.function.prox(t, step := 1e-3 * length(t) ** 2 / value, out)
        out = (t - out) / step
    return as_real(out)
