"""Look for counterexamples to what a smooth penalty claims. Finding none proves nothing."""

import math
from collections.abc import Iterator

import numpy as np

from mmops.arrays import Array, Shape
from mmops.errors import ModelError
from mmops.kernels import jit
from mmops.penalties.base import Layout, optional_method
from mmops.penalties.conjugate_checks import conjugate_fault
from mmops.penalties.evaluators import SmoothEvaluator
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.fields import name_of
from mmops.penalties.smooth.measured import MeasuredEvaluator

SCALES = tuple(10 ** np.arange(-3, 3.1, 0.5))
POINTS_PER_SCALE = 3


def check_smooth(penalty: SmoothPenalty, shape: Shape | None = None, seed: int = 0, compiled: bool = True) -> None:
    """Raise `AssertionError`, with a counterexample, if the gradient, majorant, conjugate or a claim is found wrong.

    Arguments are real. Their shape is ``shape``, or else the first that the penalty accepts.
    """
    penalty = penalty._resolved()
    shape = _shape_for(penalty) if shape is None else shape
    checker = _Checker(penalty, shape, seed)
    measured = checker.evaluator.traits.measured
    if (refusal := checker.evaluator.traits.refusal) and not measured:
        raise AssertionError(refusal)
    points = list(checker.points())
    if not points:
        raise AssertionError(f"{name_of(penalty)}: the value is not finite at any point that was tried.")
    for t in points:
        checker.check_gradient(t)
    for t in () if measured else points:
        checker.check_bounds(t)
    if optional_method(penalty, "conjugate"):
        checker.check_conjugate(points)
    compiled = compiled and jit.available()
    if compiled and (fast := penalty._bind(Layout(shape, np.dtype(float), compiled=True))).traits.compiled:
        for t in points:
            checker.check_loops(fast, t)


def _shape_for(penalty: SmoothPenalty) -> Shape:
    fields = [np.shape(f) if isinstance(f, list) else getattr(f, "shape", ()) for f in penalty._fields().values()]
    fields = sorted(filter(None, fields), key=math.prod, reverse=True)
    failures = []
    for shape in [*fields, *(shape[-1:] for shape in fields), (5,), (3, 3), (2, 3, 3)]:
        try:
            penalty._bind(Layout(shape, np.dtype(float))).gradient(
                np.ones(math.prod(shape)), np.empty(math.prod(shape))
            )
        except (ValueError, IndexError) as error:
            failures.append(error)
        else:
            return tuple(shape)
    raise ModelError(f"{name_of(penalty)} accepts none of the shapes that were tried: {failures[0]}") from failures[0]


class _Checker:
    def __init__(self, penalty: SmoothPenalty, shape: Shape, seed: int) -> None:
        self.name, self.shape, self.size = name_of(penalty), shape, math.prod(shape)
        self.evaluator = penalty._bind(Layout(shape, np.dtype(float)))
        self.rng, self.edge = np.random.default_rng(seed), self.evaluator.traits.domain_floor
        sizes = {abs(f) for f in penalty._fields().values() if isinstance(f, float | int) and 0 < abs(f) < np.inf}
        self.scales = [*SCALES, *(size * factor for size in sorted(sizes) for factor in (0.1, 0.5, 1, 2, 10))]
        # A value that is a small difference of larger numbers carries their rounding.
        levels = [abs(self.evaluator.value(np.full(self.size, float(size)))) for size in {1.0, *sizes}]
        self.rounding = max(1e-15, 5 * self.evaluator.eps) if isinstance(self.evaluator, MeasuredEvaluator) else 1e-15
        self.noise = 10 * self.rounding * max((level for level in levels if level < np.inf), default=0.0)

    def points(self) -> Iterator[Array]:
        for scale in self.scales * POINTS_PER_SCALE:
            t = scale * self.rng.standard_normal(self.size)
            if self.edge > -np.inf:
                t = self.edge + scale * self.rng.uniform(0.1, 2, self.size)
            if np.isfinite(self.evaluator.value(t)):
                yield t
        if self.edge < 0 and np.isfinite(self.evaluator.value(np.zeros(self.size))):
            yield np.zeros(self.size)

    def fail(self, message: str, **arrays: Array) -> None:
        shown = (f"\n  {name} = {np.array2string(a.reshape(self.shape), separator=', ')}" for name, a in arrays.items())
        raise AssertionError(f"{self.name}: {message}{''.join(shown)}")

    def linearised(self, t: Array) -> tuple[float, Array]:
        gradient = np.empty(self.size)
        return self.evaluator.gradient(t, gradient), gradient

    def check_gradient(self, t: Array) -> None:
        """Some step of a central difference must agree, to within the rounding at that step."""
        value, gradient = self.linearised(t)
        if not np.isfinite(gradient).all():
            self.fail("the gradient is not finite.", t=t, gradient=gradient)
        if not t.any():
            return
        d = self.rng.standard_normal(self.size) * (t - self.edge if self.edge > -np.inf else np.abs(t).mean())
        slope, estimates = gradient @ d, []
        for step in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
            estimates.append((self.evaluator.value(t + step * d) - self.evaluator.value(t - step * d)) / (2 * step))
            allowed = 1e-5 * np.abs(gradient * d).sum() + (self.rounding * abs(value) + self.noise) / step
            if abs(estimates[-1] - slope) <= allowed:
                return
        self.fail(
            f"the gradient gives the slope {slope:.8g} along d, but differences give {estimates[2]:.8g}.", t=t, d=d
        )

    def moves(self, t: Array) -> Iterator[Array]:
        """Dense and single-entry moves: of many lengths, towards zero, and to the mirror image."""
        reach = np.abs(t).mean()
        lengths = [*(reach * np.array([0.01, 0.3, 3.0])), *self.rng.choice(self.scales, 3)]
        for d in [*(length * self.rng.standard_normal(self.size) for length in lengths), -0.5 * t, -t, -2 * t]:
            d = np.maximum(d, (self.edge - t) / 2)
            yield d
            yield d * (np.arange(self.size) == self.rng.integers(self.size))

    def check_bounds(self, t: Array) -> None:
        (value, gradient), curvature = self.linearised(t), self.evaluator.curvature(t)
        convex = self.evaluator.traits.convex
        for d in self.moves(t):
            moved, tangent = self.evaluator.value(t + d), value + gradient @ d
            ceiling = tangent + np.sum(curvature * d * d) / 2
            slack = 1e-10 * (abs(value) + np.abs(gradient * d).sum() + abs(ceiling)) + 10 * self.noise
            if not moved <= ceiling + slack:
                self.fail(f"the majorant at t is {ceiling:.10g} at t + d, below the value {moved:.10g}.", t=t, d=d)
            if convex and convex.value and moved < tangent - slack:
                message = f"it is said to be convex, but its value {moved:.10g} at t + d is below the tangent at t."
                self.fail(message, t=t, d=d)

    def check_conjugate(self, points: list[Array]) -> None:
        if self.evaluator.supplied is None:
            self.fail("conjugate is ignored unless the class also has convex = True.")
        samples = [(t, *self.linearised(t), self.noise) for t in points]
        if fault := conjugate_fault(self.evaluator, samples, self.rng):
            self.fail(fault[0], **fault[1])

    def check_loops(self, fast: SmoothEvaluator, t: Array) -> None:
        directions, steps = list(t * self.rng.uniform(-1, 1, (2, self.size))), np.array([0.02, -0.03])
        if self.edge > -np.inf:
            directions = [(t - self.edge) * self.rng.uniform(-1, 1, self.size) for _ in steps]
        answers = []
        for evaluator in (self.evaluator, fast):
            point, first, last = t.copy(), directions[0].copy(), directions[1].copy()
            slopes, gram = evaluator.along(point, [first, last], steps, 0.5)
            value = evaluator.advance(point, [first, last], steps, last, first)
            answers.append({"slopes": slopes, "curvature": gram, "value": np.array(value), "gradient": first})
        for name, expected in answers[0].items():
            found = answers[1][name]
            if not np.abs(found - expected).max() <= 1e-8 * np.abs(expected).max() + 100 * self.noise + 1e-300:
                self.fail(f"the compiled loop gives the {name} {found}, but NumPy gives {expected}.", t=t)
