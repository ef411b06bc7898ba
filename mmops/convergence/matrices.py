"""Symmetric matrices, held whole when small and known only by their products otherwise."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg

from mmops.arrays import Array

Product: TypeAlias = Callable[[Array], Array]

# In real unknowns.
LARGEST_DENSE = 300
# Conjugate gradients stop at this relative residual; an inverse's quadratic form is then good to about its square.
SOLVE_ACCURACY = 1e-9
# The search for an eigenvalue stops when this many steps have together moved it by less than this share.
SETTLING, EIGENVALUE_ACCURACY = 10, 1e-5
MOST_EIGENVALUE_STEPS = 2000
# Beyond this condition number a matrix counts as singular.
WORST_CONDITION = 1e12


class Singular(Exception):
    """A matrix is not positive definite to working precision."""


class Symmetric:
    def __init__(self, product: Product, size: int) -> None:
        self.size = size
        self.dense = np.array([product(unit) for unit in np.eye(size)]) if size <= LARGEST_DENSE else None
        self.product: Product = product if self.dense is None else self.dense.__matmul__

    def solve(self, b: Array) -> Array:
        if self.dense is None:
            return _conjugate_gradients(self.product, b)
        eigenvalues, vectors = np.linalg.eigh(self.dense)
        if not eigenvalues[0] > eigenvalues[-1] / WORST_CONDITION:
            raise Singular
        return np.asarray(vectors @ ((b @ vectors) / eigenvalues))


class Extremes:
    """The least and greatest eigenvalues of B⁻¹A, for a pair that changes little from one call to the next.

    Matrix-free, they are Rayleigh quotients, and so estimates that lie inside the true interval.
    """

    def __init__(self) -> None:
        self.random = np.random.default_rng(0)
        self.vectors: list[Array | float] = [0.0, 0.0]

    def __call__(self, a: Symmetric, b: Symmetric | None = None) -> tuple[float, float]:
        if a.dense is not None:
            eigenvalues = scipy.linalg.eigvalsh(a.dense, None if b is None else b.dense)
            return float(eigenvalues[0]), float(eigenvalues[-1])
        other: Product = (lambda vector: vector) if b is None else b.product
        found = []
        for end in (0, -1):
            # Some noise lets a new extreme show, where the last eigenvector has become an inner one.
            start = self.vectors[end] + 0.1 * self.random.standard_normal(a.size) / a.size**0.5
            value, self.vectors[end] = _extreme(a.product, other, start, end)
            found.append(value)
        return found[0], found[1]


def _extreme(a: Product, b: Product, start: Array, end: int) -> tuple[float, Array]:
    """Optimise xᵀAx / xᵀBx over x, its residual and its last step, in turn (Knyazev's locally optimal method)."""
    # Each entry holds a vector and its products with A and B.
    basis = [np.array([start, a(start), b(start)])]
    quotients: list[float] = []
    for _ in range(MOST_EIGENVALUE_STEPS):
        x, ax, bx = basis[0]
        quotients.append(quotient := float(x @ ax / (x @ bx)))
        residual = ax - quotient * bx
        settled = len(quotients) > SETTLING and abs(quotients[-SETTLING - 1] / quotient - 1) < EIGENVALUE_ACCURACY
        if settled or np.linalg.norm(residual) <= 1e-7 * np.linalg.norm(ax):
            break
        stack = np.array([basis[0], [residual, a(residual), b(residual)], *basis[1:]])
        stack /= np.sqrt(np.einsum("ij,ij->i", stack[:, 0], stack[:, 2]))[:, None, None]
        lengths, axes = np.linalg.eigh(stack[:, 0] @ stack[:, 2].T)
        axes = axes[:, lengths > 1e-8] / np.sqrt(lengths[lengths > 1e-8])
        mix = axes @ np.linalg.eigh(axes.T @ (stack[:, 0] @ stack[:, 1].T) @ axes)[1][:, end]
        step = np.tensordot(mix[1:], stack[1:], 1)
        basis = [mix[0] * stack[0] + step, *([step] if step[0].any() else [])]
    return quotients[-1], basis[0][0] / np.linalg.norm(basis[0][0])


def _conjugate_gradients(product: Product, b: Array) -> Array:
    x, residual, direction = np.zeros_like(b), b.copy(), b.copy()
    square = first = float(b @ b)
    top = 0.0
    for _ in range(1000 + 10 * b.size):
        if square <= SOLVE_ACCURACY**2 * first:
            return x
        image = product(direction)
        curvature, length = float(direction @ image), float(direction @ direction)
        top = max(top, curvature / length)
        if not curvature / length > top / WORST_CONDITION:
            break
        x += square / curvature * direction
        residual -= square / curvature * image
        square, before = float(residual @ residual), square
        direction = residual + square / before * direction
    raise Singular
