"""The local model: the objective as a function of one block, F(x) + R(x) + Σ g(L x + b)."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import Breakdown
from mmops.kernels.fused import add_scaled, dot
from mmops.majorants.block import Block, Piece
from mmops.majorants.point import Point, Watch
from mmops.majorants.terms import accounted
from mmops.modelling.forms import Form
from mmops.modelling.model import CompositeTerm, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap
from mmops.operators.reading.opaque import OperatorFailure
from mmops.tuning import CALL_NS


@dataclass
class Direction:
    """A vector with its image under each smooth term's operator, so that a move along it applies no operator."""

    vector: Array
    images: list[Array]
    # Roughly the images' relative error, which cancellation between directions can compound.
    error: float = 0.0


@dataclass
class Trial:
    """A step's proposal. Between `LocalModel.trial` and `commit` or `discard`, the terms stand at its end."""

    move: Direction
    # The decrease that the step's model predicts: half the objective's slope along the move, negated.
    predicted: float = 0.0
    # x + move, if it has to be exact, as on a bound; and this process's share of R, then of each g, there.
    z: Array | None = None
    nonsmooth: list[float] | None = None
    # The step rests on the gradient at x and on no proven majorant, so it may overshoot where values cannot tell.
    may_overshoot: bool = False
    # Set by `LocalModel.trial`: the whole value and F, each at x and at the end; and each smooth term's value at x.
    before: float = math.nan
    after: float = math.nan
    smooth_before: float = math.nan
    smooth: float = math.nan
    starts: list[float] = field(default_factory=list)


class LocalModel:
    """Holds the block's entries ``x``, a map from them to each smooth term, and every sum over processes.

    ``x`` is the variable's own array when the block is exactly one variable, and a copy otherwise.
    """

    def __init__(self, point: Point, pieces: Sequence[Piece]) -> None:
        model, block = point.model, Block(point.model, pieces)
        self.point, self.block, self.compiled, self.comm, self.eps = point, block, model.compiled, model.comm, model.eps
        self.variables, self.size, self.dtype, self.prox = block.variables, block.size, block.dtype, block.prox()
        self.x = point.values[pieces[0].variable] if block.is_whole else np.empty(self.size, self.dtype)
        self.terms = [point.states[term] for term in block.terms if isinstance(term, SmoothTerm)]
        self.composite = [term for term in block.terms if isinstance(term, CompositeTerm)]
        self.quadratic = all(state.traits.quadratic for state in self.terms)
        self.convex_prox = self.prox is None or bool(self.prox.convex and self.prox.convex.value)
        # The variables that multiply the block's in a smooth term, and so change its maps.
        cofactors = [state.term.form.cofactors(self.variables) for state in self.terms]
        self.cofactors = frozenset[Variable]().union(*cofactors)
        # Every term's argument is affine in x, so the images of a move say exactly where it ends.
        self.affine = all(term.form.affine for term in self.composite) and self.cofactors.isdisjoint(self.variables)
        # A penalty with no majorant gets exact arguments, which keep to its domain and match its cached evaluations.
        self.measured = bool(model.measured) and any(state.traits.measured for state in self.terms)
        self.affine &= not self.measured
        # Its steps have to linearise the terms, as those of a model with only products of unknowns need not.
        self.nonlinear = self.measured or (bool(model.nonlinear) and not self.affine)
        self._maps = {} if self.nonlinear else {k: self.jacobian(s.term.form) for k, s in enumerate(self.terms)}
        self._map_watches = [Watch(point, sources) for sources in cofactors]
        self._x_watch, self._gradient_watch, self._prox_watch = Watch(point, self.variables), Watch(point), Watch(point)
        self._gradient, self._prox_value = np.zeros_like(self.x), 0.0
        for watch in () if self.nonlinear else self._map_watches:
            watch.mark()
        self.sync()

    @property
    def maps(self) -> list[LinearMap]:
        """Each smooth term's Jacobian. Those that follow x itself are built only when read, and so not for a trial."""
        if self.nonlinear:
            self._renew_maps()
        return list(self._maps.values())

    @property
    def opaque(self) -> bool:
        return self.comm.any(any(linear.opaque for linear in self.maps))

    @property
    def step_cost(self) -> float:
        """Roughly the nanoseconds of one gradient, one forward application and the passes between."""
        terms = zip(self.terms, self.maps, strict=True)
        own = self.size + 8 * CALL_NS + sum(2 * m.cost + 2 * s.function.cost + 8 * CALL_NS for s, m in terms)
        return self.comm.max(own)

    def jacobian(self, form: Form) -> LinearMap:
        linear = form.jacobian(self.variables, self.block.embed, self.point.values)
        assert linear is not None
        return linear

    def sync(self) -> None:
        """Catch up with what other blocks and joint steps have changed."""
        if not self.block.is_whole and self._x_watch.due():
            self.block.gather(self.point.values, self.x)
        if self.cofactors and not self.nonlinear:
            self._renew_maps()

    def _renew_maps(self) -> None:
        for k, watch in enumerate(self._map_watches):
            if watch.due():
                self._maps[k] = self.jacobian(self.terms[k].term.form)

    def smooth_value(self) -> float:
        return self.comm.total(sum(state.value for state in self.terms))

    def prox_value(self) -> float:
        """This process's share of R(x)."""
        if self.prox and self._prox_watch.due():
            self._prox_value = self.prox.value(self.x)
        return self._prox_value

    def nonsmooth_value(self) -> float:
        return self.comm.total(self._own_nonsmooth())

    def magnitude(self) -> float:
        """|F| + |R + Σ g|, against which errors in the value are judged."""
        return abs(self.smooth_value()) + abs(self.nonsmooth_value())

    def gradient(self) -> Array:
        """∇F(x). It is cached, so it must not be written to."""
        if self._gradient_watch.stale:
            self.adjoint([state.gradient for state in self.terms], self._gradient)
            self._gradient_watch.mark()
        return self._gradient

    def gradient_at(self, share: float, images: Sequence[Array], work: Sequence[Array], out: Array) -> float:
        """F at x + share · d, for the d with these images. If that is finite, ∇F there is stored in ``out``."""
        parts = zip(self.terms, images, work, strict=True)
        value = self.comm.total(sum(state.gradient_at(share, image, t, self.compiled) for state, image, t in parts))
        if math.isfinite(value):
            self.adjoint([state.scratch() for state in self.terms], out)
        return value

    def value_along(self, direction: Direction) -> float:
        """F at x + d. The terms stay where they are."""
        parts = zip(self.terms, direction.images, strict=True)
        return self.comm.total(sum(state.value_at(image, self.compiled) for state, image in parts))

    def forward(self, direction: Direction) -> Direction:
        """Store each term's image of the vector: the one forward application of an iteration."""
        for state, linear, image in zip(self.terms, self.maps, direction.images, strict=True):
            accounted(self.point.seconds, state.term.label, "operator", linear.apply, direction.vector, image, False)
        return direction

    def adjoint(self, duals: Sequence[Array], out: Array) -> None:
        """``out = Σ Lᴴ dual`` over the smooth terms: the one adjoint application of an iteration."""
        for k, (state, linear, dual) in enumerate(zip(self.terms, self.maps, duals, strict=True)):
            accounted(self.point.seconds, state.term.label, "operator", linear.apply_adjoint, dual, out, k > 0)
        if duals:
            self.block.average(out)

    def restricted(self, directions: Sequence[Direction], u: Array, majorant_weight: float) -> tuple[Array, Array]:
        """Dᴴ∇F and DᴴAD at x + D u, for the matrix D of the directions."""
        total = np.zeros((len(u) + 1, len(u)))
        for k, state in enumerate(self.terms):
            slope, curvature = state.along([direction.images[k] for direction in directions], u, majorant_weight)
            total[0] += slope
            total[1:] += curvature
        total = self.comm.sum(total)
        return total[0], total[1:]

    def curvature_along(self, direction: Direction, majorant_weight: float) -> float:
        return float(self.restricted([direction], np.zeros(1), majorant_weight)[1][0, 0])

    def trial(self, trial: Trial, directions: Sequence[Direction] = (), u: Array | None = None) -> Trial:
        """Evaluate the objective at the trial's end. If its move is D u, its images are formed in the same pass."""
        trial.starts, own_before = [state.value for state in self.terms], self._own_nonsmooth()
        if trial.nonsmooth is None:
            trial.nonsmooth = [self.prox.value(trial.z) if self.prox and trial.z is not None else 0.0]
        if not self.affine:
            assert trial.z is not None
            trial.move.vector[...] = self.x  # Kept there for `discard`.
            self.assign(trial.z)
            trial.nonsmooth = [self.prox_value(), *map(self.point.composite_value, self.composite)]
        for k, state in enumerate(self.terms if self.affine else ()):
            if u is None:
                state.shift(1.0, trial.move.images[k], self.compiled)
                if trial.may_overshoot:
                    _ = state.gradient  # The next step needs it, and it gives the value on the way.
            else:
                state.advance([direction.images[k] for direction in directions], u, trial.move.images[k])
        own = sum(trial.starts), sum(state.value for state in self.terms), own_before, sum(trial.nonsmooth)
        trial.smooth_before, trial.smooth, before, after = self.comm.sums(*own)
        trial.before, trial.after = trial.smooth_before + before, trial.smooth + after
        if not math.isfinite(trial.smooth) and not all(np.isfinite(image).all() for image in trial.move.images):
            self.discard(trial)
            raise self.breakdown(trial.move.images)
        return trial

    def discard(self, trial: Trial) -> None:
        """Put the terms back at x."""
        if not self.affine:
            return self.assign(trial.move.vector)
        for state, image, start in zip(self.terms, trial.move.images, trial.starts, strict=True):
            state.shift(-1.0, image, self.compiled)
            if self.comm.any(not abs(state.value - start) <= 8 * self.eps * abs(start)):
                state.forget()  # A wild move has swamped the argument's digits.

    def commit(self, trial: Trial) -> None:
        """Move x to the end of an evaluated trial."""
        assert trial.nonsmooth is not None
        if self.affine:
            if trial.z is None:
                add_scaled(self.x, self.x, 1.0, trial.move.vector, self.compiled)
            self.publish(self.x if trial.z is None else trial.z, trial.nonsmooth[0])
            self.point.composite_values.update(zip(self.composite, trial.nonsmooth[1:], strict=True))

    def publish(self, x: Array, prox_value: float) -> None:
        """Make ``x`` the block's entries. The caller has moved the smooth terms, and gives R(x)."""
        self.point.replace_separable_value(self.prox_value(), prox_value)
        if x is not self.x:
            self.x[...] = x
        if not self.block.is_whole:
            self.block.scatter(self.x, self.point.values)
        self.point.note_change(self.variables)
        self._prox_value = prox_value
        self._prox_watch.mark()
        self._x_watch.mark()

    def assign(self, x: Array) -> None:
        """Make ``x`` the block's entries, and evaluate every term afresh."""
        self.point.assign(self.values_at(x))
        self.sync()

    def values_at(self, x: Array) -> dict[Variable, Array]:
        """The values that the block's variables would have at ``x``."""
        values = {variable: self.point.values[variable].copy() for variable in self.block.places}
        self.block.scatter(x, values)
        return values

    def conformed(self, metric: Weights) -> Weights:
        """The least diagonal metric at or above this one in which the prox of R is exact."""
        return self.prox.conform(metric) if self.prox else metric

    def new_direction(self) -> Direction:
        return Direction(np.zeros_like(self.x), [np.zeros(linear.rows, linear.output_dtype) for linear in self.maps])

    def dot(self, a: Array, b: Array) -> float:
        return self.comm.total(dot(a, b, self.compiled))

    def breakdown(self, images: Sequence[Array] = ()) -> Breakdown:
        """The error for a gradient or an image that is not finite, naming the terms at fault."""
        self.comm.stop_reductions()
        spoiled = [state for state, image in zip(self.terms, images, strict=False) if not np.isfinite(image).all()]
        suspects = [state for state in self.terms if not np.isfinite(state.gradient).all()]
        with contextlib.suppress(OperatorFailure):
            pairs = zip(self.terms, self.maps, strict=True)
            suspects = suspects or [state for state, m in pairs if not np.isfinite(m.adjoint(state.gradient)).all()]
        return Breakdown(
            f"{', '.join(state.term.label for state in (suspects or spoiled or self.terms)[:5])}: the operator or the "
            "penalty gave NaN or overflowed. Check it at the last good point, and rescale the data if its magnitude "
            "is extreme."
        )

    def _own_nonsmooth(self) -> float:
        return self.prox_value() + sum(map(self.point.composite_value, self.composite))
