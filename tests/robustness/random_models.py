"""Random small models, each stated three ways: for mmops, with dense matrices in NumPy, and for CVXPY."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pylops
import scipy.fft
import scipy.linalg
import scipy.sparse
from pylops.signalprocessing import DCT, FFT, Convolve1D

import mmops as mm
from tests.support import Counted

SIZE = 6


def leaf(rng, is_complex):
    """A square operator, with its matrix built without pylops."""
    eye, values = np.eye(SIZE), rng.standard_normal(SIZE)
    dense, taps = rng.standard_normal((SIZE, SIZE)), rng.standard_normal(3)
    sparse = dense * (rng.random(dense.shape) < 0.5)
    difference = np.eye(SIZE, k=1) - np.diag(np.arange(SIZE) < SIZE - 1)
    choices = [
        (pylops.Identity(SIZE), eye),
        (pylops.Diagonal(values), np.diag(values)),
        (pylops.MatrixMult(dense), dense),
        (pylops.MatrixMult(scipy.sparse.csr_array(sparse)), sparse),
        (Counted(pylops.MatrixMult(dense)), dense),
        (Convolve1D(SIZE, taps, offset=1), scipy.linalg.convolution_matrix(taps, SIZE, "same")),
        (pylops.FirstDerivative(SIZE, kind="forward"), difference),
        (pylops.Roll(SIZE, shift=2), np.roll(eye, 2, 0)),
        (DCT(SIZE), scipy.fft.dct(eye, axis=0, norm="ortho")),
    ]
    choices += [(FFT(SIZE), np.fft.fft(eye, norm="ortho"))] * is_complex
    return choices[rng.integers(len(choices))]


def tree(rng, is_complex, depth=2):
    kind = rng.integers(6) if depth else 0
    if kind < 2:
        return leaf(rng, is_complex)
    (first, A), (second, B) = tree(rng, is_complex, depth - 1), tree(rng, is_complex, depth - 1)
    return [(first @ second, A @ B), (first + second, A + B), (-1.5 * first, -1.5 * A), (first.H, A.conj().T)][kind - 2]


def shrink(v, threshold):
    return v * np.maximum(1 - threshold / np.maximum(abs(v), 1e-300), 0)


@dataclass(frozen=True)
class Kind:
    """A penalty of one width ``d``. ``ratio`` is φ′(r)/r for a smooth one, and ``prox`` is for a nonsmooth one."""

    term: Callable
    value: Callable
    ratio: Callable | None = None
    prox: Callable | None = None
    atom: Callable | None = None


SMOOTH = {
    "least_squares": Kind(
        lambda e, d: mm.least_squares(e),
        lambda r, d: r**2 / 2,
        lambda r, d: 1.0,
        atom=lambda t, d: cp.sum_squares(t) / 2,
    ),
    "huber": Kind(
        mm.huber,
        lambda r, d: np.where(r < d, r**2 / 2, d * (r - d / 2)),
        lambda r, d: d / np.maximum(r, d),
        atom=lambda t, d: cp.sum(cp.huber(cp.abs(t), d)) / 2,
    ),
    "hyperbolic": Kind(
        lambda e, d: d * mm.hyperbolic(e, d),
        lambda r, d: d * r**2 / (np.hypot(r, d) + d),
        lambda r, d: d / np.hypot(r, d),
        atom=lambda t, d: d * cp.sum(cp.norm(cp.vstack([cp.abs(t), np.full(t.shape, d)]), axis=0) - d),
    ),
    "cauchy": Kind(
        lambda e, d: d**2 * mm.cauchy(e, d),
        lambda r, d: d**2 * np.log1p((r / d) ** 2),
        lambda r, d: 2 / (1 + (r / d) ** 2),
    ),
}
NONSMOOTH = {
    "l1": Kind(
        lambda e, d: d * mm.l1(e),
        lambda r, d: d * r,
        prox=lambda v, s, d: shrink(v, s * d),
        atom=lambda t, d: d * cp.norm1(t),
    ),
    "box": Kind(lambda e, d: mm.box(e, -d, d), lambda r, d: 0 * r, prox=lambda v, s, d: np.clip(v, -d, d)),
}


@dataclass
class Part:
    name: str
    weight: float
    width: float
    operator: object
    matrix: np.ndarray
    data: np.ndarray


class RandomModel:
    """Smooth terms behind operators, a ridge, and perhaps a nonsmooth term on x or behind an operator."""

    def __init__(self, seed, *, convex=False, composite=False, dtypes=(np.float64, np.complex128, np.float32)):
        rng = self.rng = np.random.default_rng(seed)
        self.dtype = np.dtype(dtypes[rng.integers(len(dtypes))])
        is_complex = self.dtype.kind == "c"
        # One overall weight spans the whole range, and each term's own weight a few decades about it.
        level = 10 ** rng.uniform(-6, 6)

        def part(name, operator, matrix, shifted=True):
            data = rng.standard_normal((SIZE, 2)) @ [1, 1j if is_complex else 0] * shifted
            return Part(name, level * 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-1, 0.3), operator, matrix, data)

        names = list(SMOOTH)[: 3 if convex else 4]
        self.smooth = [part(names[rng.integers(len(names))], *tree(rng, is_complex)) for _ in range(rng.integers(1, 4))]
        self.smooth.append(part("least_squares", pylops.Identity(SIZE), np.eye(SIZE)))
        name = [None, "l1", "l1" if is_complex else "box"][rng.integers(3)]
        self.direct = name and part(name, pylops.Identity(SIZE), np.eye(SIZE), shifted=False)
        self.behind = part("l1", *tree(rng, is_complex)) if composite and rng.random() < 0.5 else None
        self.parts = [*self.smooth, *filter(None, (self.direct, self.behind))]
        for each in self.parts:
            each.data = each.data if is_complex else each.data.real

    def declare(self, objective_scale=1.0, data_scale=1.0, operator_scale=1.0):
        """With x in units of data_scale / operator_scale, the same problem whatever the scales."""
        x, terms = mm.Variable(SIZE, dtype=self.dtype), []
        for part in self.parts:
            argument = (operator_scale * part.operator) @ x - data_scale * part.data
            terms.append(
                objective_scale * part.weight * (SMOOTH | NONSMOOTH)[part.name].term(argument, data_scale * part.width)
            )
        return mm.Problem(sum(terms)), x

    def options(self, x):
        """A random partition and scheme that apply."""
        rng = self.rng
        options = {"accelerate": bool(rng.random() < 0.8)}
        if self.behind is None and rng.random() < 0.5:
            order = rng.permutation(SIZE)
            options["blocks"] = [x[np.sort(index)] for index in np.split(order, [2, 3 + rng.integers(3)])]
            options["order"] = ["cyclic", "reshuffled", [0, 1, 0, 2]][rng.integers(3)]
        elif self.direct is None and self.behind is None:
            options["scheme"] = [None, "3mg", "vmfb"][rng.integers(3)]
        return options

    def value(self, x):
        kinds = SMOOTH | NONSMOOTH
        return sum(p.weight * kinds[p.name].value(abs(p.matrix @ x - p.data), p.width).sum() for p in self.parts)

    def stationarity(self, x):
        """The length of a prox-gradient step with the step 1/L, against that of x or of a step from zero."""
        lipschitz = sum(2 * p.weight * np.linalg.norm(p.matrix, 2) ** 2 for p in self.smooth)

        def step_from(x):
            residuals = [(p, p.matrix @ x - p.data) for p in self.smooth]
            gradient = sum(
                p.weight * p.matrix.conj().T @ (SMOOTH[p.name].ratio(abs(r), p.width) * r) for p, r in residuals
            )
            z = x - gradient / lipschitz
            return (
                NONSMOOTH[self.direct.name].prox(z, self.direct.weight / lipschitz, self.direct.width)
                if self.direct
                else z
            )

        return np.linalg.norm(step_from(x) - x) / (np.linalg.norm(x) + np.linalg.norm(step_from(0 * x)) + 1e-300)

    @functools.cached_property
    def optimum(self):
        x, top = cp.Variable(SIZE, complex=self.dtype.kind == "c"), max(part.weight for part in self.parts)
        boxes = [cp.abs(x) <= part.width for part in self.parts if part.name == "box"]
        atoms = [(part, (SMOOTH | NONSMOOTH)[part.name].atom) for part in self.parts if part.name != "box"]
        total = sum(part.weight / top * atom(part.matrix @ x - part.data, part.width) for part, atom in atoms)
        cp.Problem(cp.Minimize(total), boxes).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-11, tol_feas=1e-11)
        found = np.clip(x.value, -self.direct.width, self.direct.width) if boxes else x.value
        return self.value(found)
