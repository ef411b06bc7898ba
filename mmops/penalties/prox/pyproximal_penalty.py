"""A PyProximal operator as a penalty."""

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, inner
from mmops.errors import ModelError
from mmops.penalties.base import Layout
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.pyproximal_forms import built_in_terms
from mmops.penalties.prox.rounding import within_rounding
from mmops.penalties.prox.user import UserProx
from mmops.tuning import BORROWED_PROX_EXCESS, BORROWED_SET_SLACK, BORROWED_SETTINGS


def from_pyproximal(operator: Any, convex: bool | None) -> ProxPenalty:
    if isinstance(operator, type) or not (callable(operator) and callable(getattr(operator, "prox", None))):
        raise ModelError(f"from_pyproximal takes an instance such as pyproximal.L1(sigma=0.1), not {operator!r}.")
    if convex not in (True, False, None):
        raise ModelError(f"convex must be True, False or None, not {convex!r}.")
    # A prox may count its calls or keep a warm start, and the user's object must not change.
    own = _copied(operator)
    for part in _parts(own):
        for name in ("sigma", "radius", "kappa", "sigmad"):
            if callable(getattr(part, name, None)):
                raise ModelError(
                    f"{name} of {type(part).__name__} is a schedule, so there is no one objective to minimise. Give a "
                    "number, and vary the term's weight with an mm.Parameter and Problem.path."
                )
        if type(part).__module__.startswith("pyproximal.projection"):
            _tighten(part)
    return PyProximal(own, convex)


def _tighten(projection: Any) -> None:
    for name, value in BORROWED_SETTINGS.items():
        if isinstance(held := getattr(projection, name, None), int | float):
            setattr(projection, name, (max if "iter" in name else min)(held, value))


def _is_pyproximal(value: Any) -> bool:
    return any(base.__module__.startswith("pyproximal.") for base in type(value).__mro__)


def _copied(value: Any) -> Any:
    """A copy of PyProximal's objects in ``value``, which shares their arrays and linear operators."""
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if not _is_pyproximal(value):
        return value
    made = copy.copy(value)
    vars(made).update({name: _copied(held) for name, held in vars(value).items()})
    return made


def _parts(value: Any) -> Iterator[Any]:
    if _is_pyproximal(value):
        yield value
        value = list(vars(value).values())
    for held in value if type(value) in (list, tuple) else ():
        yield from _parts(held)


@dataclass(frozen=True)
class PyProximal(ProxPenalty):
    """Calls the operator on flat arrays in double precision, with one step for all entries."""

    operator: Any
    convex: bool | None = None  # type: ignore[misc]
    constrains: bool = True  # type: ignore[misc]
    bounded_below: bool | None = None
    # For each size and kind of argument that has passed the probes, whether the operator is an indicator.
    probed: dict[tuple[int, str], bool] = field(default_factory=dict, repr=False, compare=False)

    @property
    def registered_name(self) -> str:  # type: ignore[override]
        return f"pyproximal.{type(self.operator).__name__.strip('_')}"

    def __call__(self, expression: Any, *, axis: Any = None, weights: Any = None) -> Any:
        if axis is None and weights is None and hasattr(expression, "_penalise"):
            terms = built_in_terms(self.operator, expression, lambda part, e: PyProximal(part, self.convex)(e))
            if terms is not None:
                return terms
        return super().__call__(expression, axis=axis, weights=weights)

    def value(self, x: Array) -> float:
        flat = _flat(x)
        found = self.operator(flat.copy())
        if not _is_truth(found):
            return np.real_if_close(found)  # type: ignore[return-value]
        # Some sets make no allowance for the rounding of their own projection, and others allow much at any scale.
        near = self.prox(flat, 1.0)
        slack = BORROWED_SET_SLACK[bool(found)] * np.linalg.norm(flat) + (1e-15 if found else 0.0)
        inside = np.linalg.norm(near - flat) <= slack
        return 0.0 if inside or within_rounding(near, flat, flat, np.result_type(x, np.float32)) else np.inf

    def prox(self, v: Array, step: Weights) -> Array:
        if np.ndim(step):
            raise ModelError(f"The prox of {self.registered_name} needs one step for all entries; pass a number.")
        with np.errstate(divide="ignore", invalid="ignore"):
            x = np.asarray(self.operator.prox(_flat(v), float(step)))
        # A prox by FFT returns complex values for real ones.
        if np.iscomplexobj(x) and not np.iscomplexobj(v) and np.abs(x.imag).max() <= 1e-12 * np.abs(x).max():
            x = x.real
        return x.reshape(np.shape(v))

    def _unstructured(self, layout: Layout) -> ProxEvaluator:
        self._admit(layout)
        size = int(np.prod(layout.shape))
        if (key := (size, layout.dtype.kind)) not in self.probed:
            try:
                self.probed[key] = self._probe(size, layout.dtype.kind == "c")
            except ModelError:
                raise
            except Exception as error:
                raise ModelError(
                    f"{self.registered_name} raised {type(error).__name__} on a flat {layout.dtype} array of {size} "
                    f"entries: {error}"
                ) from error
        # PyProximal's own functions are finite unless they are indicators.
        constrains = self.probed[key] or not type(self.operator).__module__.startswith("pyproximal.")
        bounded = True if self.probed[key] else None
        return UserProx(dataclasses.replace(self, constrains=constrains, bounded_below=bounded), layout)

    def _probe(self, size: int, is_complex: bool) -> bool:
        """Refuse a prox that does not minimise the operator's own value, and return whether that is an indicator."""
        rng, indicator = np.random.default_rng(0), False
        for spread, step in ((0.1, 0.03), (1.0, 0.3), (3.0, 2.0), (30.0, 10.0)):
            v = spread * (rng.standard_normal(size) + (1j * rng.standard_normal(size) if is_complex else 0))
            x, indicator = self.prox(v, step), indicator or _is_truth(self.operator(v.copy()))
            others = [self.prox(v, factor * step) for factor in (0.5, 0.9, 1.1, 2.0)]
            others += [v, x + 0.1 * (v - x), self.prox(x, 0.1 * step)]
            parts = [(float(self.value(z)), inner(z - v, z - v) / (2 * step)) for z in (x, *others)]
            own, least = sum(parts[0]), min(map(sum, parts[1:]))
            allowed = BORROWED_PROX_EXCESS * (abs(parts[0][0]) + parts[0][1]) + 1e-12 * inner(v, v) / step
            if not own <= least + allowed or own == np.inf:
                raise ModelError(
                    f"The prox of {self.registered_name} does not minimise value(x) + |x − v|² / (2 step) for the "
                    f"operator's own value: it gives {own:.6g} where another point gives {least:.6g}. If the prox is "
                    "iterative, raise its niter and lower its tol. Otherwise write the term with mmops's penalties, "
                    "or as an mm.ProxPenalty of your own."
                )
        return indicator


def _flat(x: Array) -> Array:
    return np.array(x, np.result_type(x, float), order="C").ravel()


def _is_truth(value: Any) -> bool:
    return np.asarray(value).dtype == bool
