"""A smooth penalty of which only values and gradients are known, so that the steps must measure its curvature."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmops import tuning
from mmops.arrays import Array, as_real, inner, is_complex
from mmops.autodiff import Differentiable
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.penalties.base import Layout
from mmops.penalties.evaluators import SmoothTraits
from mmops.penalties.smooth.subspace import ArrayEvaluator, projected, stacked


class Sample(NamedTuple):
    t: Array
    value: float
    gradient: Array


def secant_curvature(old: Sample, new: Sample) -> float:
    """Where f curves little or downwards along s, ‖y‖ / ‖s‖ is the safer figure."""
    s, y = new.t - old.t, new.gradient - old.gradient
    squares, product, moved = inner(y, y), inner(s, y), inner(s, s)
    mean = math.sqrt(squares / moved) if moved else 0.0
    return squares / product if product > 0.01 * mean * moved else mean


class MeasuredEvaluator(ArrayEvaluator):
    """One call of the function gives its value and its gradient. Where it fails, the value is infinite.

    ``estimate`` is the one number that stands for its curvature. It is no bound, and `schemes.secants` keeps it.
    """

    def __init__(self, function: Differentiable, layout: Layout, convex: bool | None) -> None:
        self.function, self.shape, self.weight = function, layout.shape, float(layout.weight)
        asserted = None if convex is None else Fact(convex, Evidence.ASSERTED, "stated by the caller")
        rule = Fact("none", Evidence.ESTIMATED, "measured from gradients")
        refusal = f"{function!r} has no majorant curvature: a solve measures its curvature from gradients."
        self.traits = SmoothTraits(rule, False, asserted, None, None, False, -np.inf, refusal, True)
        self.cost = tuning.AUTODIFF_CALL_NS + 100.0 * math.prod(layout.shape)
        self.estimate, self.eps = 0.0, 0.0
        # What the latest call raised; and whether a point with no finite gradient counts as outside the domain.
        self.failure: Exception | None = None
        self.needs_gradient = False
        # A rejected trial returns to a point that is known.
        self._samples: deque[Sample] = deque(maxlen=3)

    def sample(self, t: Array) -> Sample:
        for number, found in enumerate(self._samples):
            if np.array_equal(found.t, t):
                del self._samples[number]
                break
        else:
            found = self._evaluated(t.copy())
        self._samples.appendleft(found)
        return found

    def _evaluated(self, t: Array) -> Sample:
        self.failure = None
        if np.isfinite(t).all():
            try:
                value, self.eps, vjp, _ = self.function.at(t.reshape(self.shape))
                if value.size != 1 or is_complex(value.dtype):
                    raise ModelError(
                        f"{self.function!r} must return one real number, not {value.dtype} of shape {value.shape}."
                    )
                gradient = self.weight * vjp(np.ones_like(value)).astype(t.dtype).ravel()
                return Sample(t, self.weight * float(value.item()), gradient)
            except ModelError:
                raise
            except Exception as error:
                self.failure = error
        return Sample(t, math.inf, np.full_like(t, np.nan))

    def value(self, t: Array) -> float:
        _, value, gradient = self.sample(t)
        return math.inf if math.isnan(value) or (self.needs_gradient and not np.isfinite(gradient).all()) else value

    def gradient(self, t: Array, out: Array) -> float:
        out[...] = self.sample(t).gradient
        return self.value(t)

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> float:
        self.estimate = self.estimate or self._first_estimate(self.sample(t))
        return self.estimate

    def _first_estimate(self, start: Sample) -> float:
        """From one short step, since a guess would depend on the units of f and of its argument."""
        t, _, gradient = start
        down = -gradient if gradient.any() else np.ones_like(t)
        reach, slope = math.sqrt(inner(t, t)) or 1.0, math.sqrt(inner(gradient, gradient))
        for share in np.array([1.0, -1.0]) * self.eps ** (1 / 3) * reach / math.sqrt(inner(down, down)):
            if 0 < (met := secant_curvature(start, self.sample((t + share * down).astype(t.dtype)))) < math.inf:
                # Where f is nearly straight, its first step must not be far longer than its argument.
                return max(met, slope / (tuning.LONGEST_FIRST_STEP * reach))
        return slope / reach if 0 < slope < math.inf else 1.0

    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        point, rows = stacked(t, images, steps)
        return projected(rows, self.sample(point.astype(t.dtype)).gradient, self.curvature(t))


class SecantModel(ArrayEvaluator):
    """f(a) + ⟨∇f(a), t − a⟩ + ½ ⟨t − a, B (t − a)⟩, where B is the L-BFGS matrix of the anchors a so far.

    Pairs are damped as in Powell, "A fast algorithm for nonlinearly constrained optimization calculations", so that B
    stays positive where f is not convex. B = σ I + Uᵀ Diag(signs) U, on real vectors.
    """

    def __init__(self, measured: MeasuredEvaluator, size: int) -> None:
        self.measured, self.cost = measured, tuning.CALL_NS + 4.0 * tuning.SECANT_MEMORY * size
        rule = Fact("descent lemma", origin="of the quasi-Newton model")
        self.traits = SmoothTraits(rule, False, Fact(True), None, None, False)
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=tuning.SECANT_MEMORY)
        self.anchor: Sample | None = None

    def centre(self, t: Array) -> None:
        """Make ``t`` the anchor."""
        old, new = self.anchor, self.measured.sample(t)
        if old is not None:
            s, y = (as_real(after - before).astype(float) for before, after in zip(old[::2], new[::2], strict=True))
            if not s.any():
                return
            image = self._product(s)
            if (met := s @ y) < tuning.POWELL_SHARE * (assumed := s @ image):
                y = image + (1 - tuning.POWELL_SHARE) * assumed / (assumed - met) * (y - image)
            # A shorter step's change of gradient is mostly rounding.
            if s @ y > 0 and np.linalg.norm(s) > 8 * self.measured.eps * np.linalg.norm(t):
                self.pairs.append((s, y))
        self.anchor = new
        self._assemble(as_real(t).size)

    def _assemble(self, size: int) -> None:
        """The updates B + y yᵀ / ⟨s, y⟩ − B s sᵀ B / ⟨s, B s⟩, on the coefficients of each row of U in the pairs."""
        assert self.anchor is not None
        self.sigma = self.bound = self.measured.curvature(self.anchor.t)
        basis = np.array([vector for pair in self.pairs for vector in pair]).reshape(-1, size)
        gram, count = basis @ basis.T, len(basis)
        rows, self.signs, unit = np.zeros((count, count)), np.tile([-1.0, 1.0], count // 2), np.eye(count)
        for k in range(0, count, 2):
            image = self.sigma * unit[k] + (self.signs * (rows @ gram[k])) @ rows
            if (assumed := image @ gram[k]) > 1e-10 * self.sigma * gram[k, k]:
                rows[k], rows[k + 1] = image / math.sqrt(assumed), unit[k + 1] / math.sqrt(gram[k, k + 1])
        self.basis, self.middle = basis, rows.T @ (self.signs[:, None] * rows)
        self.bound += float(np.linalg.eigvals(self.signs[:, None] * (rows @ gram @ rows.T)).real.max(initial=0.0))

    def _product(self, d: Array) -> Array:
        return np.asarray(self.sigma * d + (d @ self.basis.T) @ self.middle @ self.basis)

    def _at(self, t: Array) -> tuple[float, Array]:
        assert self.anchor is not None
        d, slope = as_real(t - self.anchor.t), as_real(self.anchor.gradient)
        change = self._product(d)
        return self.anchor.value + float(d @ (slope + change / 2)), slope + change

    def value(self, t: Array) -> float:
        return self._at(t)[0]

    def gradient(self, t: Array, out: Array) -> float:
        value, as_real(out)[...] = self._at(t)
        return value

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> float:
        return self.sigma + majorant_weight * (self.bound - self.sigma)

    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        point, rows = stacked(t, images, steps)
        return as_real(rows) @ self._at(point)[1], self._product(as_real(rows)) @ as_real(rows).T
