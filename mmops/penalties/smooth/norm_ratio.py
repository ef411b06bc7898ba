"""SOOT, the logarithm of a smoothed ℓ1/ℓ2 ratio (Repetti and others, "Euclid in a Taxicab")."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.kernels.jit import Kernel, from_source, kernel
from mmops.kernels.threads import spread
from mmops.penalties.base import Layout, register
from mmops.penalties.evaluators import SmoothEvaluator, SmoothTraits
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.compiled import MOST_IMAGES, image_sources, triangle
from mmops.penalties.smooth.fields import real_field, require_positive
from mmops.penalties.smooth.subspace import ArrayEvaluator, stacked

# The curvature of −log ℓ2 is at most this over η².
_BOUNDS = {"tight": 1 / 8, "paper": 9 / 8}


@register("soot")
class Soot(SmoothPenalty):
    """log((Σ(√(t² + α²) − α) + β) / √(Σt² + η²))."""

    alpha: Any = 0.1
    beta: Any = 0.1
    eta: Any = 0.1
    bound: str = "tight"

    def validate(self) -> None:
        require_positive(self, "alpha", "beta", "eta")
        if any(real_field(self, name).ndim for name in ("alpha", "beta", "eta")):
            raise ModelError("alpha, beta and eta of soot must be single numbers.")
        if not isinstance(self.bound, str) or self.bound not in _BOUNDS:
            raise ModelError(f'bound of soot must be "tight" or "paper", but it is {self.bound!r}.')

    def _admit(self, layout: Layout) -> None:
        self._refuse_structure(layout)
        if layout.dtype.kind == "c":
            raise ModelError("soot takes a real argument; apply it to e.real and e.imag in turn.")

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        self._admit(layout)
        return (CompiledSoot if layout.compiled else SootEvaluator)(self, layout)

    def _latex(self) -> str:
        return r"\log\frac{\sum_i \left(\sqrt{t_i^2 + \alpha^2} - \alpha\right) + \beta}{\sqrt{\sum_i t_i^2 + \eta^2}}"


def soot(e: Any, alpha: Any, beta: Any, eta: Any, *, bound: str = "tight") -> Any:
    """A smoothed ℓ1/ℓ2 ratio, for sparsity at any scale: log((Σ(√(t² + α²) − α) + β) / √(Σt² + η²)).

    Parameters
    ----------
    e : expression
        The argument t, real.
    alpha, beta, eta : float
        The positive smoothing constants.
    bound : {"tight", "paper"}
        The bound on the denominator's curvature: the least one, 1/(8η²), or the published 9/(8η²).

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.soot(mm.Variable(8), alpha=1e-3, beta=0.01, eta=0.1)
    """
    return Soot(alpha, beta, eta, bound)(e)


class SootEvaluator(ArrayEvaluator):
    """Below, q = √(t² + α²), l1 = Σ(q − α) + β and l2 = Σt² + η²."""

    def __init__(self, penalty: Soot, layout: Layout) -> None:
        self.alpha, self.beta, self.eta = (float(real_field(penalty, name)) for name in ("alpha", "beta", "eta"))
        self.shift, self.weight = _BOUNDS[penalty.bound] / self.eta**2, float(layout.weight)
        self.size = math.prod(layout.shape)
        self.cost = 4000 + (0.8 if layout.compiled else 5.0) * self.size
        shown = f"(t² + α²)^−½ / (ℓ₁ + β) + {8 * _BOUNDS[penalty.bound]:g}/(8η²)"
        no, yes = (Fact(verdict, Evidence.PROVEN, "a ratio of norms") for verdict in (False, True))
        self.traits = SmoothTraits(Fact("half-quadratic", Evidence.PROVEN, shown), False, no, yes, no, layout.compiled)

    def _norms(self, l1: float, l2: float) -> tuple[float, float]:
        return l1 + self.beta, l2 + self.eta**2

    def _value(self, l1: float, l2: float) -> float:
        return self.weight * (math.log(l1) - math.log(l2) / 2)

    def _parts(self, t: Array) -> tuple[Array, float, float]:
        squares = np.square(t, dtype=float)
        q = np.sqrt(squares + self.alpha**2)
        return q, *self._norms(float((squares / (q + self.alpha)).sum()), float(squares.sum()))

    def _shift(self, l2: float, majorant_weight: float) -> float:
        """At a given point, the curvature of −log ℓ2 is also at most 1/l2."""
        return majorant_weight * self.shift + (1 - majorant_weight) * min(self.shift, 1 / l2)

    @np.errstate(all="ignore")
    def value(self, t: Array) -> float:
        return self._value(*self._parts(t)[1:])

    @np.errstate(all="ignore")
    def gradient(self, t: Array, out: Array) -> float:
        q, l1, l2 = self._parts(t)
        out[...] = t * (self.weight / l1 / q - self.weight / l2)
        return self._value(l1, l2)

    @np.errstate(all="ignore")
    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        q, l1, l2 = self._parts(t)
        return np.asarray(self.weight / l1 / q + self.weight * self._shift(l2, majorant_weight), t.dtype)

    def _moments(self, t: Array, images: Sequence[Array], steps: Array) -> tuple[Any, ...]:
        """l1 and l2; the images' products with t/q and t; and their Gram matrices under 1/q, α²/q³ and 1."""
        point, rows = stacked(t, images, steps)
        q, l1, l2 = self._parts(point)
        grams = [(rows * weights) @ rows.T for weights in (1 / q, self.alpha**2 / q**3, 1.0)]
        return l1, l2, rows @ (point / q), rows @ point, *grams

    @np.errstate(all="ignore")
    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        l1, l2, top, bottom, half_quadratic, second, plain = self._moments(t, images, steps)
        top, bottom = top / l1, bottom / l2
        gram = half_quadratic / l1 + self.shift * plain
        if majorant_weight < 1 and np.isfinite(gram).all():
            hessian = second / l1 - top[:, None] * top - plain / l2 + 2 * bottom[:, None] * bottom
            # Scaling first makes the part that is dropped independent of the images' lengths.
            scale = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))[:, None]
            values, vectors = np.linalg.eigh(hessian / scale / scale.T)
            vectors *= scale
            gram = majorant_weight * gram + (1 - majorant_weight) * (vectors * np.maximum(values, 0)) @ vectors.T
        return self.weight * (top - bottom), self.weight * gram


class CompiledSoot(SootEvaluator):
    """One pass finds the norms and leaves 1/q in the output. A second, with no square root, finishes it."""

    def _summed(self, loop: Kernel, *arguments: Any) -> list[float]:
        parts = spread(loop, self.size, self.cost, self.alpha, *arguments, wait=False)
        return [sum(column) for column in zip(*parts, strict=True)]

    def _finish(self, t: Array, out: Array, factor: float, other: float, times_t: bool) -> None:
        if not spread(_finish, self.size, self.cost / 4, t, out, factor, other, times_t, wait=False):
            out[...] = (factor * out + other) * (t if times_t else 1)

    def _finish_gradient(self, t: Array, out: Array, sums: list[float]) -> float:
        l1, l2 = self._norms(*sums)
        self._finish(t, out, self.weight / l1, -self.weight / l2, True)
        return self._value(l1, l2)

    def value(self, t: Array) -> float:
        sums = self._summed(_norms_loop((), False), t)
        return self._value(*self._norms(*sums)) if sums else super().value(t)

    def gradient(self, t: Array, out: Array) -> float:
        if np.may_share_memory(t, out) or not (sums := self._summed(_norms_loop((), True), t, out)):
            return super().gradient(t, out)
        return self._finish_gradient(t, out, sums)

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        out = np.empty(self.size, t.dtype)
        if not (sums := self._summed(_norms_loop((), True), t, out)):
            return super().curvature(t, majorant_weight)
        l1, l2 = self._norms(*sums)
        self._finish(t, out, self.weight / l1, self.weight * self._shift(l2, majorant_weight), False)
        return out

    def advance(self, t: Array, images: Sequence[Array], steps: Array, move: Array, gradient: Array) -> float:
        if not 0 < len(images) <= MOST_IMAGES:
            return super().advance(t, images, steps, move, gradient)
        sources, others = image_sources(images, move, gradient)
        sums = self._summed(_norms_loop(sources, True), t, gradient, move, *others, *map(float, steps))
        return self._finish_gradient(t, gradient, sums) if sums else super().advance(t, images, steps, move, gradient)

    def _moments(self, t: Array, images: Sequence[Array], steps: Array) -> tuple[Any, ...]:
        count = len(images)
        found = 0 < count <= MOST_IMAGES and self._summed(_moments_loop(count), t, *images, *map(float, steps))
        if not found:
            return super()._moments(t, images, steps)
        l1, l2, *rest = found
        sums = np.array(rest)
        grams = sums[2 * count :].reshape(3, -1)[:, triangle(count)]
        return *self._norms(l1, l2), sums[:count], sums[count : 2 * count], *grams


@kernel
def _finish(start: int, stop: int, t: Array, out: Array, scale: float, shift: float, times_t: bool) -> None:
    point, result = t[start:stop], out[start:stop]
    for i in range(stop - start):
        result[i] = (scale * result[i] + shift) * (point[i] if times_t else 1.0)


# One division serves both 1/q and q − α = t²/(q + α), which is free of cancellation.
_NORMS = [
    "square = x * x",
    "q = math.sqrt(square + alpha * alpha)",
    "both = 1.0 / (q * (q + alpha))",
    "inverse = both * (q + alpha)",
    "l1 += square * (both * q)",
    "l2 += square",
]


def _loop(arguments: list[str], body: list[str], sums: list[str]) -> Kernel:
    lines = [*(f"{name} = 0.0" for name in sums), "for i in range(np.uint64(start), np.uint64(stop)):"]
    lines += [*(f"    {line}" for line in body), f"return {', '.join(sums)}"]
    return from_source(f"def loop(start, stop, alpha, {', '.join(arguments)}):\n    " + "\n    ".join(lines))


@functools.cache
def _norms_loop(sources: tuple[str, ...], store: bool) -> Kernel:
    arguments, body = ["t", "out"] if store else ["t"], []
    if sources:
        arguments += [
            "move",
            *(s for s in sources if s.startswith("image")),
            *(f"step{k}" for k in range(len(sources))),
        ]
        body = ["m = " + " + ".join(f"step{k} * {s}[i]" for k, s in enumerate(sources)), "move[i] = m", "t[i] += m"]
    body += ["x = np.float64(t[i])", *_NORMS, *(["out[i] = inverse"] if store else [])]
    return _loop(arguments, body, ["l1", "l2"])


@functools.cache
def _moments_loop(count: int) -> Kernel:
    images = range(count)
    terms = {f"top{k}": f"x * inverse * d{k}" for k in images} | {f"bottom{k}": f"x * d{k}" for k in images}
    for n, weight in enumerate(("inverse", "second", "1.0")):
        terms |= {f"gram{n}_{k}_{m}": f"{weight} * (d{k} * d{m})" for k in images for m in range(k + 1)}
    body = [
        *(f"d{k} = np.float64(image{k}[i])" for k in images),
        "x = t[i]" + "".join(f" + step{k} * d{k}" for k in images),
    ]
    body += [*_NORMS, "second = alpha * alpha * inverse * inverse * inverse"]
    body += [f"{name} += {term}" for name, term in terms.items()]
    return _loop(["t", *(f"image{k}" for k in images), *(f"step{k}" for k in images)], body, ["l1", "l2", *terms])
