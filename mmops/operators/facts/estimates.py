"""Estimates for maps whose structure gives no bound."""

import math

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner, length, per_part
from mmops.kernels.communicator import Communicator
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import probe


def estimate_norm(linear: LinearMap, weights: Weights = 1.0, steps: int = 6, comm: Communicator | None = None) -> float:
    """Estimate ‖W^½ A‖, the root of the largest eigenvalue of AᴴWA, by seeded Lanczos steps.

    Each step applies the map and its adjoint once. The estimate comes from below, so it is no bound.
    With ``comm`` every process takes as many steps, which a map that communicates needs.
    """
    if not linear.rows or not linear.columns:
        return 0.0
    every = (comm or Communicator()).all
    # The top singular vector of a blur or projection is smooth, so nearly orthogonal to a zero-mean probe.
    vector = probe(linear.columns, linear.input_dtype) + 0.4
    vector /= length(vector)
    previous, coupling = vector, 0.0
    tridiagonal = np.zeros((steps + 1, steps + 1))
    for step in range(steps):
        image = linear.forward(vector)
        image *= weights
        residual = linear.adjoint(image)
        tridiagonal[step, step] = height = inner(vector, residual)
        if not every(math.isfinite(height)):
            return math.inf
        residual -= height * vector + coupling * previous
        coupling = length(residual)
        done = step + 1 >= 2 * linear.columns or coupling <= 1e-5 * abs(height)
        if step == steps - 1 or every(done):
            break
        coupling = tridiagonal[step + 1, step] = 0.0 if done else coupling
        previous, vector = vector, residual / (coupling or math.inf)
    return math.sqrt(max(np.linalg.eigvalsh(tridiagonal[: step + 1, : step + 1])[-1], 0.0))


def probed_gram_diagonal(linear: LinearMap, weights: Weights, count: int) -> Array:
    """The sum of |Aᴴ W^½ g|² over ``count`` Gaussian vectors g, whose mean is about the diagonal of AᴴWA."""
    random, squares = np.random.default_rng(0), np.zeros(linear.columns)
    vector = np.empty(linear.rows, linear.output_dtype)
    for _ in range(count):
        as_real(vector)[:] = random.standard_normal(as_real(vector).size) * per_part(weights**0.5, vector)
        squares += np.abs(linear.adjoint(vector)) ** 2
    return squares
