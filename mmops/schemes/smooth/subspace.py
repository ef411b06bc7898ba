"""The MM subspace step: x⁺ = x − D (DᴴAD)⁺ Dᴴ∇F.

After Chouzenoux and Pesquet, "Convergence Rate Analysis of the Majorize-Minimize Subspace Algorithm".
Each direction carries its image under every term's operator, so that a step costs one forward and one
adjoint application however many directions and inner steps it has.
"""

import functools
import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mmops.arrays import Array, as_real
from mmops.errors import Breakdown
from mmops.evidence import Evidence
from mmops.kernels.fused import Pass, dot
from mmops.linalg.semidefinite import minimise_quadratic
from mmops.majorants.block import Block
from mmops.majorants.diagonal import LOCAL
from mmops.majorants.noise import NoiseGuard
from mmops.majorants.preconditioners import Inverse, Kind, preconditioner
from mmops.schemes.update import Update

Subspace: TypeAlias = Literal["gradient", "memory", "iterate", "quasi-newton", "full"]

# A step is kept if it gives this share of the decrease that its model promised.
SUFFICIENT = 0.1
# A preconditioner that ignores the coupling between entries cannot trust their local curvature alone.
DIAGONAL_BLEND = 0.5


@dataclass(frozen=True)
class SubspaceSettings:
    """``bold`` tries the local Hessian before the majorant. The preconditioner lasts ``period`` steps."""

    subspace: Subspace = "memory"
    memory: int = 1
    inner_steps: int = 1
    preconditioner: Kind = "none"
    period: int = 1
    bold: bool = False
    exact: bool = False
    # Other blocks move some of this one's entries.
    overlapping: bool = False


@dataclass
class Direction:
    vector: Array
    images: list[Array]
    # Roughly the images' relative error, which cancellation between directions can compound.
    error: float = 0.0


class SubspaceUpdate(Update):
    def __init__(self, block: Block, settings: SubspaceSettings) -> None:
        super().__init__(block)
        self.settings, self.exact = settings, settings.exact
        self.remembers = settings.subspace not in ("gradient", "full")
        # Oldest last. They start at zero, which the pseudo-inverse ignores.
        self.steps = [self._zero() for _ in range(settings.memory if self.remembers else 1)]
        self.gradients = [self._zero() for _ in range(settings.memory * (settings.subspace == "quasi-newton"))]
        self.iterate = [self._zero()] if settings.subspace == "iterate" else []
        self.blend = 0.25 if settings.bold else 1.0
        rules = [state.function.traits.majorant for state in block.terms]
        self._unproven = any(rule is None or rule.evidence != Evidence.PROVEN for rule in rules)
        self.guard = NoiseGuard(block, always=settings.exact or settings.preconditioner == "dense")
        self._curvature: Array = np.zeros((0, 0))
        self._inverse: Inverse | None = None
        self._inverse_for, self._inverse_at, self._age = -1, -1, 0
        self._images_for, self._iterate_for = (block.renewals, 0), (-1, -1)
        self._left_at = block.x.copy() if settings.overlapping and self.remembers else None

    def step(self) -> float:
        block = self.block
        self._catch_up()
        directions = [self._descent(self._preconditioner()), *self.iterate, *self.gradients]
        directions += self.steps if self.remembers else []
        coefficients, residual = self._minimise(directions)
        if residual == 0 or self._follows_noise(directions, coefficients, residual):
            return 0.0
        newest_gradient = self._copy(directions[0]) if self.gradients else None
        starts, move = [state.value for state in block.terms], self.steps[-1]
        before, after = block.team.sum(np.array([sum(starts), self._advance(directions, coefficients, move)])).tolist()
        self.guard.size = abs(after)
        rise = after - before + SUFFICIENT * residual / 2
        kept = rise <= 0 or block.within_rounding(rise)
        if self.blend < 1 and not block.quadratic:
            self.point.record("local curvature", kept)
        if not kept:
            coefficients *= self._back_off(move, before)
        trusted = block.quadratic or self.blend == 1
        if residual < (1e4 if self._unproven else 0 if trusted else 10) * self.point.model.eps * abs(before):
            share = self._mend_overshoot(move, 0.0 if self._unproven else residual / 2)
            coefficients, kept = share * coefficients, kept and share == 1
        if self.settings.bold:
            self.blend = max(self.blend / 2, LOCAL) if kept else min(self.blend * 32, 1.0)
        self._move(directions, coefficients, move, newest_gradient)
        return residual

    def residual(self) -> float:
        plain = self.settings.preconditioner == "none"
        descent = self._descent(preconditioner(self.block, "diagonal", LOCAL) if plain else self._preconditioner(True))
        # The memory direction takes no part, but its presence spares compiling another loop.
        slope, curvature = self._along([descent, self.steps[0]], np.zeros(2), LOCAL)
        coefficients, residual = self._solve(slope[:1], curvature[:1, :1], descent)
        return 0.0 if self.guard.is_noise(coefficients[0] * descent.vector, residual) else residual

    def _follows_noise(self, directions: list[Direction], coefficients: Array, residual: float) -> bool:
        if not self.guard.is_wary(residual):
            return False
        move = sum(u * direction.vector for u, direction in zip(coefficients.tolist(), directions, strict=True))
        return self.guard.is_noise(np.asarray(move), residual)

    def _descent(self, inverse: Inverse) -> Direction:
        """The preconditioned gradient. Its images borrow the terms' gradient buffers."""
        block = self.block
        direction = Direction(inverse(block.gradient()), [state.scratch() for state in block.terms])
        block.push_forward(direction.vector, direction.images)
        return direction

    def _minimise(self, directions: list[Direction]) -> tuple[Array, float]:
        """The inner steps. Returns the coefficients, and the residual that the first one saw."""
        coefficients, residual = np.zeros(len(directions)), 0.0
        for inner in range(1 if self.block.quadratic else self.settings.inner_steps):
            slope, curvature = self._along(directions, coefficients, self.blend)
            if inner and not np.isfinite(curvature).all():
                break  # The trial left a penalty's domain; the check that follows will pull it back.
            change, promised = self._solve(slope, curvature, directions[0])
            coefficients += change
            self._curvature = curvature
            residual = residual if inner else promised
        return coefficients, residual

    def _solve(self, slope: Array, curvature: Array, descent: Direction) -> tuple[Array, float]:
        if not (np.isfinite(slope).all() and np.isfinite(curvature).all()):
            raise self.block.blame([image.copy() for image in descent.images])
        if curvature[0, 0] <= 0 and slope[0] ** 2 > 0:
            if all(state.function.traits.nonnegative for state in self.block.terms):
                return np.zeros_like(slope), 0.0  # Only underflow can flatten a function that is bounded below.
            labels = ", ".join(state.term.label for state in self.block.terms[:5])
            raise Breakdown(f"The objective is unbounded below: {labels} falls along a line with no curvature.")
        change = minimise_quadratic(slope, curvature, self.point.model.eps)
        return change, max(-float(slope @ change), 0.0)

    def _along(self, directions: list[Direction], coefficients: Array, blend: float) -> tuple[Array, Array]:
        total = np.zeros((len(directions) + 1, len(directions)))
        for k, state in enumerate(self.block.terms):
            images = [direction.images[k] for direction in directions]
            slope, curvature = state.function.along(state.argument, images, coefficients, blend)
            total[0] += slope
            total[1:] += curvature
        total = self.block.team.sum(total)
        return total[0], total[1:]

    def _advance(self, directions: list[Direction], coefficients: Array, move: Direction) -> float:
        for k, state in enumerate(self.block.terms):
            images = [direction.images[k] for direction in directions]
            state.advanced(
                state.function.advance(state.argument, images, coefficients, move.images[k], state.scratch())
            )
        return sum(state.value for state in self.block.terms)

    def _back_off(self, move: Direction, before: float) -> float:
        """Return to x, and take the majorant's step along the rejected one. Returns the share of it kept."""
        block = self.block
        self._shift(move, -1.0)
        if not math.isfinite(block.smooth_value()) or not block.within_rounding(abs(block.smooth_value() - before)):
            for state in block.terms:
                state.forget()
            before = block.smooth_value()
        starts = [state.value for state in block.terms]
        models = [
            state.function.along(state.argument, [image, image], np.zeros(2), 1.0)  # Two, to reuse the step's loop.
            for state, image in zip(block.terms, move.images, strict=True)
        ]
        slope, curvature = block.team.sum(np.array([[s[0], c[0, 0]] for s, c in models]).sum(axis=0))
        share, taken = (float(np.clip(-slope / curvature, -1, 1)) if curvature > 0 else 0.0), 0.0
        for attempt in range(60):
            self._shift(move, share - taken)
            taken = share
            rise = block.smooth_value() - before - SUFFICIENT * slope * share / 2
            if rise <= 0 or block.within_rounding(rise):
                break
            if attempt == 0:
                self._doubt(starts, [share * s[0] + share**2 * c[0, 0] / 2 for s, c in models])
            share /= 4
        else:
            self._shift(move, -taken)
            share = 0.0
        for image in move.images:
            image *= share
        return share

    def _mend_overshoot(self, move: Direction, allowed: float) -> float:
        """Values cannot judge so small a step, but slopes can: step back to where the slope along it vanishes."""
        block = self.block

        def slope() -> float:
            pairs = zip(block.terms, move.images, strict=True)
            return block.team.total(sum(dot(state.gradient, image, compiled=False) for state, image in pairs))

        at_end = slope()
        if not at_end > allowed:
            return 1.0
        self._shift(move, -1.0)
        at_start = min(slope(), 0.0)
        share = at_start / (at_start - at_end)
        self._shift(move, share)
        for image in move.images:
            image *= share
        return share

    def _shift(self, move: Direction, share: float) -> None:
        for state, image in zip(self.block.terms, move.images, strict=True):
            t = state.argument
            t += share * image
            state.advanced(state.function.gradient(t, state.scratch()))

    def _doubt(self, starts: list[float], promised: list[float]) -> None:
        excess = [state.value - a - b for state, a, b in zip(self.block.terms, starts, promised, strict=True)]
        if np.isfinite(excess).all():
            self.point.doubted.add(self.block.terms[int(np.argmax(excess))].term.label)

    def _move(
        self, directions: list[Direction], coefficients: Array, move: Direction, gradient: Direction | None
    ) -> None:
        block = self.block
        vectors = [as_real(direction.vector) for direction in directions]
        others = vectors[:-1] if self.remembers else vectors
        formula = _combination(len(others), self.remembers)
        formula(block.compiled, as_real(block.x), as_real(move.vector), *others, *coefficients.tolist())
        block.commit()
        # Among more directions the errors cancel as the vectors do, and the estimate runs away from them.
        if self.remembers and len(directions) == 2:
            self._renew_if_inaccurate(move, directions, coefficients)
        self.steps.insert(0, self.steps.pop())
        if gradient is not None:
            self.gradients = [gradient, *self.gradients[:-1]]
        for iterate in self.iterate:
            iterate.vector[...] = block.x
            for image, change in zip(iterate.images, move.images, strict=True):
                image += change
        if self._left_at is not None:
            self._left_at[...] = block.x

    def _renew_if_inaccurate(self, move: Direction, directions: list[Direction], coefficients: Array) -> None:
        """An image that has parted from its vector would promise a descent that is not there."""
        eps, curvature = self.point.model.eps, self._curvature
        parts = zip(coefficients.tolist(), curvature.diagonal().tolist(), directions, strict=True)
        errors = sum(u * u * length * (eps**2 + direction.error**2) for u, length, direction in parts)
        length = float(coefficients @ curvature @ coefficients)
        move.error = math.sqrt(max(errors, 0.0) / length) if length > 0 else 1.0
        if move.error > 0.1 * math.sqrt(eps):
            self.block.push_forward(move.vector, move.images)
            move.error = 0.0

    def _catch_up(self) -> None:
        """Renew the images that a moved partner or an overlapping block has made stale."""
        block = self.block
        stamp = block.renewals, self.point.refreshes * (len(self.steps + self.gradients + self.iterate) > 1)
        stale = self._images_for != stamp
        if self._left_at is not None and block.team.any((self._left_at != block.x).any()):
            self.steps[0].vector += block.x - self._left_at
            self._left_at[...] = block.x
            stale = True
        if stale and self.remembers:
            for direction in (*self.steps, *self.gradients):
                block.push_forward(direction.vector, direction.images)
        self._images_for = stamp
        for iterate in self.iterate:
            moved = block.team.any((iterate.vector != block.x).any())
            if moved or self._iterate_for != (block.renewals, self.point.refreshes):
                iterate.vector[...] = block.x
                block.push_forward(iterate.vector, iterate.images)
                self._iterate_for = block.renewals, self.point.refreshes

    def _preconditioner(self, fresh: bool = False) -> Inverse:
        block, settings = self.block, self.settings
        varies = not block.quadratic and settings.preconditioner != "none"
        aged = varies and (fresh or self._age >= settings.period) and self._inverse_at != self.point.clock
        if self._inverse is None or aged or self._inverse_for != block.renewals:
            blend = self.blend if settings.preconditioner == "dense" else max(self.blend, DIAGONAL_BLEND)
            self._inverse = preconditioner(block, settings.preconditioner, blend)
            self._inverse_for, self._inverse_at, self._age = block.renewals, self.point.clock, 0
        self._age += 1
        return self._inverse

    def _zero(self) -> Direction:
        return Direction(np.zeros_like(self.block.x), self.block.new_images())

    @staticmethod
    def _copy(direction: Direction) -> Direction:
        return Direction(direction.vector.copy(), [image.copy() for image in direction.images])


@functools.cache
def _combination(count: int, reuses_move: bool) -> Pass:
    """``move = Σ uᵢ dᵢ`` and ``x += move``. The old ``move`` may be the last direction."""
    names = [f"d{i}" for i in range(count)]
    terms = [f"u{i} * {name}" for i, name in enumerate(names + ["move"] * reuses_move)]
    operands = ["x", "move", *names, *(f"u{i}" for i in range(len(terms)))]
    return Pass(" ".join(operands), f"move = {' + '.join(terms)}\nx = x + move")
