"""Look for counterexamples to what a nonsmooth penalty claims. Finding none proves nothing."""

import itertools
from collections.abc import Iterator

import numpy as np

from mmops.arrays import Array, Shape, Weights
from mmops.errors import ModelError
from mmops.penalties.base import Layout, optional_method
from mmops.penalties.conjugate_checks import conjugate_fault
from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.user import UserProx

STEPS = (1e-3, 0.1, 0.7, 4.0, 30.0, 1e3)
SPREADS = (0.3, 1.5, 6.0)
TOLERANCE = 1e-7
_NEEDS = {
    "entry_value": ("separable = True", "entry_prox"),
    "entry_prox": ("separable = True", "entry_value"),
    "smooth_piece": ("separable = True",),
    "conjugate": ("convex = True",),
    "dual_bounds": ("conjugate",),
}


def check_prox(penalty: ProxPenalty, shape: Shape | None = None, seed: int = 0) -> None:
    """Raise `AssertionError`, with a counterexample, if the prox or a stated property is found wrong.

    Arguments are real. Their shape is ``shape``, or else that of the penalty's array fields, or else
    the first of a vector and a matrix that the penalty accepts.
    """
    penalty, rng = penalty._resolved(), np.random.default_rng(seed)
    shape = shape or _shape_for(penalty)
    trials: list[tuple[Array, Weights]] = []
    separable = penalty._stated("separable")
    for step, spread in itertools.product(STEPS, SPREADS):
        # The prox leaves zero near the step for some penalties, and near its square root for others.
        v = spread * rng.choice([1.0, step**0.5, step]) * rng.standard_normal(shape)
        trials.append((v, step))
        v = spread * rng.standard_normal(shape)
        steps = step * 10 ** rng.uniform(-1, 1, shape) if separable else step
        trials.append((v, steps))
    domain = [_check_point(penalty, v, step, rng) for v, step in trials]
    for _ in range(200):
        first, second = (domain[i] for i in rng.choice(len(domain), 2, replace=False))
        if penalty.convex:
            _check_convex(penalty, first, second, rng.random())
        if separable:
            _check_separable(penalty, first, second, rng.random(shape) < 0.5)
    if penalty._stated("bounded_below") is True or penalty._stated("coercive"):
        _check_bounded_below(penalty, shape)
    _check_optional_methods(penalty, shape, trials, domain, rng)


def _shape_for(penalty: ProxPenalty) -> Shape:
    fields = [value.shape for value in penalty._fields().values() if isinstance(value, np.ndarray) and value.ndim]
    shapes = [*sorted(fields, key=np.prod, reverse=True), *(shape[-1:] for shape in fields), (6,), (3, 2), (3, 3)]
    failures = []
    for shape in shapes:
        try:
            penalty.value(np.ones(shape))
            penalty.prox(np.ones(shape), 1.0)
        except (ValueError, IndexError) as error:
            failures.append(error)
        else:
            return shape
    raise ModelError(f"{type(penalty).__name__} fails on each of the shapes {shapes}; give one.") from failures[0]


def _fail(penalty: ProxPenalty, fault: str, **evidence: object) -> AssertionError:
    lines = "".join(f"\n  {name} = {np.asarray(value).tolist()}" for name, value in evidence.items())
    return AssertionError(f"{type(penalty).__name__}: {fault}{lines}")


def _value(penalty: ProxPenalty, x: Array) -> float:
    value = penalty.value(x.copy())
    if np.size(value) != 1 or np.isnan(value):
        raise _fail(penalty, "value must return one number, the total, and never NaN.", x=x, value=value)
    if value == np.inf and not penalty._stated("constrains"):
        raise _fail(penalty, "the class sets constrains = False, but its value is infinite.", x=x)
    return float(np.asarray(value).item())


def _prox(penalty: ProxPenalty, v: Array, step: Weights) -> Array:
    x = np.array(penalty.prox(v.copy(), np.copy(step) if np.ndim(step) else step))
    if x.shape not in (v.shape, (v.size,)) or np.iscomplexobj(x) or not np.isfinite(x).all():
        raise _fail(penalty, "prox must return finite real values in the shape of v.", v=v, step=step, prox=x)
    return x.reshape(v.shape).astype(float)


def _check_point(penalty: ProxPenalty, v: Array, step: Weights, rng: np.random.Generator) -> Array:
    def cost(x: Array) -> float:
        return _value(penalty, x) + float(np.sum((x - v) ** 2 / step)) / 2

    x = _prox(penalty, v, step)
    own = cost(x)
    if own == np.inf:
        raise _fail(penalty, "value is infinite at what prox returns.", v=v, step=step, prox=x)
    for candidate in _candidates(penalty, v, step, x, rng):
        if (other := cost(candidate)) < own - TOLERANCE * abs(own) - 1e-14 * float(np.sum(v * v / step)):
            fault = (
                f"prox is not a minimiser: value(x) + |x − v|²/(2 step) is {own} there and {other} at a better point."
            )
            raise _fail(penalty, fault, v=v, step=step, prox=x, better=candidate)
    return x


def _candidates(penalty: ProxPenalty, v: Array, step: Weights, x: Array, rng: np.random.Generator) -> Iterator[Array]:
    yield from (v, np.zeros_like(v))
    # The prox's other answers lie in the domain, which for a thin set no random point does.
    for factor in (1e-3, 0.1, 0.5, 0.9, 1.1, 2.0, 10.0, 1e3):
        yield _prox(penalty, v, factor * step)
    reach = np.abs(v).max() + np.abs(x).max()
    for size in reach * np.geomspace(1e-4, 1, 9):
        noise = size * rng.standard_normal(v.shape)
        other = _prox(penalty, v + noise, step)
        yield from (x + noise, x - noise, other, (x + other) / 2, _prox(penalty, x + noise, 1e-9 * step))
    # A grid along each of a few entries.
    nudges = np.geomspace(1e-4, 1, 5)
    for j in rng.permutation(v.size)[:6]:
        here, target = x.flat[j], v.flat[j]
        near = here + (abs(here - target) + 1e-3 * reach) * np.r_[nudges, -nudges]
        for entry in np.r_[np.linspace(0, target, 21), -here, near]:
            candidate = x.copy()
            candidate.flat[j] = entry
            yield candidate


def _check_convex(penalty: ProxPenalty, first: Array, second: Array, share: float) -> None:
    ends = _value(penalty, first), _value(penalty, second)
    # Clipping keeps rounding from carrying the point past a bound that both ends meet.
    between = np.clip(first + share * (second - first), np.minimum(first, second), np.maximum(first, second))
    value, chord = _value(penalty, between), (1 - share) * ends[0] + share * ends[1]
    if value == np.inf and np.allclose(near := _prox(penalty, between, 1e-20), between, rtol=1e-12, atol=1e-12):
        value = _value(penalty, near)
    if value > chord + TOLERANCE * (abs(ends[0]) + abs(ends[1])):
        fault = f"the class sets convex = True, but between two points its value is {value}, above the chord's {chord}."
        raise _fail(penalty, fault, first=first, second=second, between=between)


def _check_bounded_below(penalty: ProxPenalty, shape: Shape) -> None:
    points = [_prox(penalty, np.zeros(shape), step) for step in (1e4, 1e8, 1e12, 1e16)]
    drops = -np.diff([_value(penalty, x) for x in points])
    if drops[0] > 0 and (drops[1:] > 0.9 * drops[:-1]).all():
        raise _fail(penalty, "the class says it is coercive or bounded below, but its value keeps falling.", x=points)


def _check_optional_methods(
    penalty: ProxPenalty,
    shape: Shape,
    trials: list[tuple[Array, Weights]],
    points: list[Array],
    rng: np.random.Generator,
) -> None:
    """``points`` holds the prox of each trial (v, step), so (v − x)/step is a subgradient there."""
    layout = Layout(shape, np.dtype(float))
    own, structure = UserProx(penalty, layout), penalty._structure()
    _check_needs(penalty)
    try:
        bound = penalty._bind(layout)
        form = own.scalar_form()
    except ModelError as error:
        raise AssertionError(str(error)) from None
    others = {structure: bound.prox} if structure else {}
    if form is not None:
        others["entry_prox or entry_value"] = form.interpret_prox
    subgradients = []
    for (v, step), x in zip(trials, points, strict=True):
        flat, steps, value = x.ravel(), np.ravel(step) if np.ndim(step) else step, _value(penalty, x)
        for methods, prox in others.items():
            found = np.empty(v.size)
            total = prox(v.ravel(), steps, found)
            if not np.allclose(found, flat, rtol=1e-6, atol=1e-6 * np.abs(v).max()):
                raise _fail(penalty, f"{methods} gives another prox.", v=v, step=step, prox=x, other=found)
            if not abs(total - value) <= 1e-6 * (abs(value) + 1e-3 * np.abs(v).sum()):
                raise _fail(penalty, f"{methods} gives the value {total}, but value gives {value}.", x=x)
        if ((flat < own.lower) | (flat > own.upper)).any():
            raise _fail(penalty, "prox returns a point outside domain_bounds.", v=v, step=step, prox=x)
        u = (v - x).ravel() / steps
        _check_smooth_piece(own, flat, u, 1e-9 * (np.abs(v) + np.abs(x)).ravel() / steps, rng)
        subgradients.append((flat, value, u, 1e-15 * float(np.abs(v).max() / np.min(steps))))
    if own.supplied is not None and (fault := conjugate_fault(own, subgradients, rng)):
        raise _fail(penalty, fault[0], **fault[1])


def _check_needs(penalty: ProxPenalty) -> None:
    """An optional method that would be ignored is a fault too."""
    flags = {"separable = True": penalty._stated("separable"), "convex = True": penalty.convex}
    for method, needs in _NEEDS.items():
        for need in needs if optional_method(penalty, method) else ():
            if not (flags[need] if need in flags else optional_method(penalty, need)):
                raise _fail(penalty, f"{method} is ignored unless the class also has {need}.")


def _check_smooth_piece(own: UserProx, x: Array, subgradient: Array, noise: Array, rng: np.random.Generator) -> None:
    if (face := own.face(x)) is None:
        return
    if (wrong := face.free & (np.abs(face.gradient - subgradient) > 1e-5 * np.abs(subgradient) + noise)).any():
        fault = "smooth_piece calls an entry smooth, but its gradient there is not the slope that prox implies."
        raise _fail(own.penalty, fault, x=x, entries=np.flatnonzero(wrong), gradient=face.gradient, slope=subgradient)
    lower, upper = np.maximum(face.lower, x - 10), np.minimum(face.upper, x + 10)
    inside = np.where(face.free, lower + rng.uniform(0.01, 0.99, x.size) * (upper - lower), x)
    if own.value(inside) == np.inf:
        raise _fail(own.penalty, "an interval of smooth_piece reaches outside the domain.", x=x, outside=inside)


def _check_separable(penalty: ProxPenalty, first: Array, second: Array, swap: Array) -> None:
    before = _value(penalty, first), _value(penalty, second)
    after = _value(penalty, np.where(swap, second, first)) + _value(penalty, np.where(swap, first, second))
    if not abs(after - sum(before)) <= TOLERANCE * (abs(before[0]) + abs(before[1])):
        fault = "the class sets separable = True, but swapping entries between two points changes their total value."
        raise _fail(penalty, fault, first=first, second=second, swapped=swap)
