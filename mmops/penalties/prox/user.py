"""The evaluator that runs the methods of a user's nonsmooth penalty."""

import copy
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_array, describe_bad, flat_over
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.kernels import elementary
from mmops.penalties.base import Layout, interval_of, is_current, optional_method
from mmops.penalties.evaluators import Face
from mmops.penalties.prox.agreement import require_same_prox, spread_probe
from mmops.penalties.prox.coupled import Compatible, Coupled
from mmops.penalties.prox.entry_formulas import entry_sources, fields_used
from mmops.penalties.prox.rounding import within_rounding
from mmops.penalties.prox.table import take, varies
from mmops.penalties.scalar_forms import ZERO_FORM, ScalarForm
from mmops.penalties.smooth.fields import numeric_fields
from mmops.penalties.supplied_conjugate import supplied_conjugate

# As the step goes to zero, a prox tends to the projection onto the domain.
_VANISHING_STEP = 1e-20
# A power of two, so that scaling by it is exact.
_HUGE_STEP = 2.0**100
_PROBED_ENTRIES = 64


class UserProx(Coupled):
    """Calls a penalty's own `value` and `prox`, and checks what they return."""

    degree = None
    _is_probed = False

    def __init__(self, penalty: Any, layout: Layout) -> None:
        self.penalty, self.layout, self.name = penalty, layout, penalty.registered_name
        self.size, origin = math.prod(layout.shape), f"stated by {self.name}"
        # Inherited convexity stands, as an assertion: without it the penalty could not sit behind an operator.
        claim = penalty.convex if is_current(penalty, "convex") else penalty.convex or None
        self.convex = None if claim is None else Fact(bool(claim), Evidence.ASSERTED, origin)
        self.entrywise, self.constrains = bool(penalty._stated("separable")), bool(penalty._stated("constrains"))
        self.coercive = bool(penalty._stated("coercive")) and layout.weight > 0
        bounded = True if penalty._stated("coercive") or layout.weight == 0 else penalty._stated("bounded_below")
        if isinstance(bounded, bool | np.bool_):
            self.nonnegative = Fact(bool(bounded), Evidence.ASSERTED, origin)
        self._supply(supplied_conjugate(penalty, layout), self.convex)
        self.compatible = Compatible.BOX if claim and self.entrywise else Compatible.NONE
        real = layout.dtype.kind != "c"
        if real and (bounds := optional_method(penalty, "domain_bounds")):
            self.lower, self.upper = interval_of(bounds(), layout.shape, f"{self.name}.domain_bounds")
        self.by_entry = real and self.entrywise and layout.weight > 0
        self.has_formulas = self.by_entry and all(optional_method(penalty, m) for m in ("entry_value", "entry_prox"))
        self.compiled = layout.compiled and self.has_formulas
        self.cost = 2e3 + 2.0 * self.size if self.compiled else 2e4 + 20.0 * self.size

    def value(self, x: Array) -> float:
        found = None if self.constrains or self.loop_form is None else self.loop_form.run_value(x, self.cost / 2)
        return self._numpy_value(x) if found is None else found

    def _numpy_value(self, x: Array) -> float:
        value = self._value(x)
        if value == np.inf and np.isfinite(x).all():
            # Storing the prox's answer may have rounded it out of the domain.
            near = self._prox(x.astype(np.result_type(x, float)), _VANISHING_STEP)
            if within_rounding(near, x, x, self.layout.dtype):
                return self._value(near)
        return value

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        found = self._loop_prox(v, step, out)
        return self._numpy_prox(v, step, out) if found is None else found

    def _numpy_prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        if self.layout.weight == 0:
            out[:] = v
            self.project(out)
            return 0.0
        many = self.entrywise and varies(step)
        steps = np.reshape(step, self.layout.shape) if many else float(np.ravel(step)[0])
        out[:] = self._prox(v, self.layout.weight * steps)
        value = self._numpy_value(out)
        if not np.isfinite(value):
            raise ModelError(
                f"The value of {self.name} is {value} at a point that its prox returned. Make value allow for "
                "rounding, say with np.isclose, and try the class with mm.testing.check_penalty."
            )
        return value

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric)) if varies(metric) and not self.entrywise else metric

    def project(self, x: Array) -> None:
        if self.value(x) == np.inf:
            x[:] = self._prox(x, _VANISHING_STEP)

    @np.errstate(all="ignore")
    def face(self, x: Array) -> Face | None:
        if not self.by_entry or (method := optional_method(self.penalty, "smooth_piece")) is None:
            return None
        what, shape = f"The result of {self.name}.smooth_piece", self.layout.shape
        parts = method(x.reshape(shape).copy())
        if not isinstance(parts, tuple | list) or len(parts) != 4:
            raise ModelError(f"{what} must be (lower, upper, gradient, curvature).")
        lower, upper, gradient, curvature = (flat_over(as_array(p, what), shape, what).astype(x.dtype) for p in parts)
        free = (lower < x) & (x < upper) & np.isfinite(gradient) & np.isfinite(curvature)
        weight = float(self.layout.weight)
        second: Weights = weight * np.where(free, np.maximum(curvature, 0), 0) if curvature.any() else 0.0
        return Face(free, np.fmin(lower, x), np.fmax(upper, x), weight * np.where(free, gradient, 0), second)

    def restrict(self, index: Array) -> "UserProx | None":
        """Only formulas for one entry show that an entry's term depends on nothing but its own fields."""
        if not self.has_formulas:
            return None
        penalty, sources = copy.copy(self.penalty), self._sources
        for name, column in self._columns.items():
            if varies(column):
                object.__setattr__(penalty, name, take(column, index))
        part = UserProx(penalty, dataclasses.replace(self.layout, shape=(len(index),)))
        part._sources, part._is_probed = sources, True
        return part

    def scalar_form(self) -> ScalarForm | None:
        if not self.has_formulas:
            return None
        (prox, value), columns = self._sources, list(self._columns.values())
        form = ZERO_FORM.wrapped(prox, value, None, **{f"p{i}": columns[i] for i in fields_used(self._sources)})
        form = dataclasses.replace(form, helpers=(elementary,))
        if np.any(self.lower > -np.inf) or np.any(self.upper < np.inf):
            # The value's formula may be undefined a rounding outside the domain.
            slots = {"x": "min(max({x}, $lower), $upper)"}
            form = form.wrapped("$prox", "$value", slots, lower=self.lower, upper=self.upper)
        # NaN must come through, which min and max do not promise.
        prox, value = "($prox if {v} == {v} else {v})", "($weight * $value if {x} == {x} else {x})"
        form = form.wrapped(prox, value, {"step": "({step} * $weight)"}, weight=float(self.layout.weight))
        if not self._is_probed:
            self._probe()
        return form

    @functools.cached_property
    def _columns(self) -> dict[str, Weights]:
        """The numeric fields, each as one float or a flat array."""
        shape, fields = self.layout.shape, numeric_fields(self.penalty)
        flat = {
            name: flat_over(np.asarray(value, float), shape, f"{name} of {self.name}") for name, value in fields.items()
        }
        return {name: column.copy() if column.ndim else float(column) for name, column in flat.items()}

    @functools.cached_property
    def _sources(self) -> tuple[str, str]:
        return entry_sources(self.penalty, list(self._columns))

    def _probe(self) -> None:
        sample = self.restrict(np.linspace(0, self.size - 1, _PROBED_ENTRIES).astype(int)) if self.size else None
        if sample is not None and (form := sample.scalar_form()) is not None:
            probe = spread_probe(sample.size, self.layout.dtype)
            require_same_prox(form.interpret_prox, sample._numpy_prox, probe, self.name, "entry_prox or entry_value")
        self._is_probed = True

    def project_dual(self, u: Array) -> None:
        if self.supplied is None or self.supplied.box is not None:
            super().project_dual(u)
            return
        # Moreau's identity gives the prox of the conjugate, which for a vanishing step is the projection.
        # A second pass removes the rounding left by a point far outside.
        for _ in range(2):
            if np.isfinite(u).all() and self.supplied(u) == np.inf:
                far = _HUGE_STEP * u.astype(np.result_type(u, float))
                u -= self._prox(far, _HUGE_STEP * self.layout.weight) / _HUGE_STEP

    def describe(self) -> str:
        return self.name

    def _value(self, x: Array) -> float:
        returned: Any = self.penalty.value(x.reshape(self.layout.shape).copy())
        total = as_array(returned, f"The value of {self.name}")
        if total.size != 1 or total.dtype.kind == "c":
            raise ModelError(
                f"The value of {self.name} must be one real number, the total over all entries, "
                f"but it has shape {total.shape} and dtype {total.dtype}."
            )
        value = float(total.item())
        return value if value == np.inf else self.layout.weight * value

    def _prox(self, v: Array, step: Weights) -> Array:
        what, shape = f"The prox of {self.name}", self.layout.shape
        result = as_array(self.penalty.prox(v.reshape(shape).copy(), step), what)
        if result.shape not in (shape, v.shape):
            raise ModelError(f"{what} returned shape {result.shape}; it must return the shape of v, {shape}.")
        if result.dtype.kind == "c" and v.dtype.kind != "c":
            raise ModelError(f"{what} returned complex values for a real argument; return their real part.")
        if not np.isfinite(result).all():
            raise ModelError(f"{what} {describe_bad(~np.isfinite(result))}. Check it for a division by zero.")
        return result.ravel()
