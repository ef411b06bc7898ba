"""Generate the loops for Σ weight·φ(|x − centre|; a, b) within bounds, over entries or over groups.

A loop is specialised to which coefficients are absent, shared or given one by one, so that the
everyday cases read no more memory than they need, and vectorise.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from mmops.kernels import shrinkage
from mmops.kernels.jit import Kernel, from_source

_ABSENT = {"weight": "0.0", "centre": "0.0", "a": "0.0", "b": "0.0", "lower": "-np.inf", "upper": "np.inf"}
# Unsigned indices spare the test for wrapping around, which would stop the loop from vectorising.
_RANGE = "range(np.uint64(start), np.uint64(stop))"
# How many strided groups are taken at a time.
_BATCH = 1024


class Pattern(NamedTuple):
    """The profiles in use, by code and name; the coefficients that are passed; those of them that are arrays."""

    profiles: tuple[tuple[int, str], ...]
    passed: tuple[str, ...]
    arrays: frozenset[str]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"r_{name}" for name in self.passed)

    def read(self, name: str, j: str) -> str:
        """Source for a coefficient at the index ``j``. The other methods return source too."""
        if name not in self.passed:
            return _ABSENT[name]
        return f"r_{name}[{j}]" if name in self.arrays else f"r_{name}"

    def prox(self, v: str, step: str, j: str, radial: bool = False) -> str:
        """The prox at ``v``. With ``radial``, ``v`` and the result are distances from the centre."""
        weight, centre, a, b, lower, upper = (f"np.float64({self.read(name, j)})" for name in _ABSENT)
        if not self.profiles:
            return f"clip(np.float64({v}), {lower}, {upper})"
        rest = f"{'0.0' if radial else centre}, {a}, {b}, {lower}, {upper}"
        return self._choose("prox", f"np.float64({v}), {step} * {weight}, {rest}", j)

    def distance(self, x: str, j: str) -> str:
        return f"abs(np.float64({x}) - {self.read('centre', j)})"

    def at(self, part: str, r: str, j: str) -> str:
        """The weighted "value" or "slope" at the distance ``r``."""
        if not self.profiles:
            return "0.0"
        call = self._choose(part, f"{r}, {self.read('a', j)}, {self.read('b', j)}", j)
        return f"weighted({self.read('weight', j)}, {call})"

    def elasticity(self, j: str) -> str:
        """max(r φ″/φ′, 0), the elasticity of the slope. It is zero for every profile but a power."""
        powers = [code for code, name in self.profiles if name in ("power", "root")]
        positive = f"max({self.read('a', j)} - 1.0, 0.0)" if powers else "0.0"
        if len(powers) in (0, len(self.profiles)):
            return positive
        return f"({positive} if {' or '.join(f'r_kind[{j}] == {code}' for code in powers)} else 0.0)"

    def _choose(self, part: str, arguments: str, j: str) -> str:
        *others, (_, last) = self.profiles
        branches = "".join(f"{name}_{part}({arguments}) if r_kind[{j}] == {code} else " for code, name in others)
        return f"({branches}{last}_{part}({arguments}))"


def _compile(pattern: Pattern, parameters: str, body: str) -> Kernel:
    head = f"def loop(start, stop, {', '.join([parameters, *pattern.names])}):\n    total = 0.0"
    return from_source(f"{head}{body}\n    return total\n", shrinkage)


def _modulus(pattern: Pattern, z: str) -> str:
    # Only a count of nonzeros can tell a number whose square underflows from zero.
    counts = any(name == "l0" for _, name in pattern.profiles)
    return f"np.float64(abs({z}))" if counts else f"math.sqrt(squared_modulus({z}))"


def _offset(pattern: Pattern, x: str) -> str:
    return f"{x} - {pattern.read('centre', 'j')}" if "centre" in pattern.passed else x


@functools.cache
def entry_value(pattern: Pattern, is_complex: bool) -> Kernel:
    """``loop(start, stop, x, *coefficients)`` returns the penalty's value, which is infinite outside the bounds."""
    r = _modulus(pattern, _offset(pattern, "x[j]")) if is_complex else pattern.distance("x[j]", "j")
    body = f"""
    for j in {_RANGE}:
        total += {pattern.at("value", r, "j")}"""
    if not is_complex:
        body += f"""
        total += np.inf if (x[j] < {pattern.read("lower", "j")}) | (x[j] > {pattern.read("upper", "j")}) else 0.0"""
    return _compile(pattern, "x", body)


@functools.cache
def entry_prox(pattern: Pattern, is_complex: bool, many_steps: bool, in_place: bool) -> Kernel:
    """``loop(start, stop, v, step, out, *coefficients)`` stores the prox of ``v``, and returns the value there.

    A loop over two arrays that turn out to overlap falls back to scalar code, hence ``in_place``.
    """
    v, step = "out[j]" if in_place else "v[j]", "step[j]" if many_steps else "step"
    if is_complex:
        centre = f"{pattern.read('centre', 'j')} + " if "centre" in pattern.passed else ""
        body = f"""
    for j in {_RANGE}:
        z = {_offset(pattern, v)}
        r = {_modulus(pattern, "z")}
        new = {pattern.prox("r", step, "j", radial=True)}
        factor = ratio(new, r)
        out[j] = {centre}complex(z.real * factor, z.imag * factor)
        total += {pattern.at("value", "new", "j")}"""
    else:
        body = f"""
    for j in {_RANGE}:
        out[j] = {pattern.prox(v, step, "j")}
        total += {pattern.at("value", pattern.distance("out[j]", "j"), "j")}"""
    return _compile(pattern, "v, step, out", body)


@functools.cache
def entry_face(pattern: Pattern, curved: bool) -> Kernel:
    """``loop(start, stop, x, free, lower, upper, gradient, curvature, *coefficients)`` for real entries.

    It marks as ``free`` the entries at which the penalty is smooth, and stores the ends of the smooth piece around
    each entry, with the first derivative and the positive part of the second.
    A bare box fills in only ``free``, and ``curvature`` is filled in only if ``curved``.
    """
    body = f"""
    for j in {_RANGE}:
        here, low, high = x[j], {pattern.read("lower", "j")}, {pattern.read("upper", "j")}
        inside = (here > low) & (here < high)"""
    if pattern.profiles:
        body += f"""
        centre, kinked = {pattern.read("centre", "j")}, {pattern.read("weight", "j")} > 0
        r = {pattern.distance("here", "j")}
        inside &= (r > 0) | (not kinked)
        slope = {pattern.at("slope", "r", "j")}
        slope = slope if r > 0 else 0.0
        lower[j] = centre if kinked & (here >= centre) & (centre > low) else low
        upper[j] = centre if kinked & (here <= centre) & (centre < high) else high
        gradient[j] = slope if here > centre else -slope"""
    if curved:
        body += f"""
        curvature[j] = {pattern.elasticity("j")} * slope / r if r > 0 else 0.0"""
    body += """
        free[j] = inside"""
    return _compile(pattern, "x, free, lower, upper, gradient, curvature", body)


def _over_groups(adjacent: bool, per_group: Sequence[str], kept: Sequence[str], per_entry: Sequence[str]) -> str:
    """A loop over groups of ``length`` entries of ``v``, ``stride`` apart. ``adjacent`` says that the stride is 1.

    The statements ``per_group`` see the group's number ``j``, its first index ``head`` and its norm ``r``. Those
    ``per_entry`` then see ``j``, the entry's index ``place``, and the names in ``kept``.
    """
    square = ["square += squared_modulus(v[place])"]
    if adjacent:

        def entries(lines: Sequence[str]) -> list[str]:
            return _loop("k in range(size)", "place = head + k", *lines) if lines else []

        group = ["head, square = j * size, 0.0", *entries(square), "r = math.sqrt(square)", *per_group]
        return _body("size = np.uint64(length)", *_loop(f"j in {_RANGE}", *group, *entries(per_entry)))

    # Take a batch of neighbouring groups at a time, so that every inner loop walks through memory in order.
    def batch(*lines: str) -> list[str]:
        return _loop("i in range(count)", "j = np.uint64(start) + i", *lines)

    def rows(*lines: str) -> list[str]:
        return _loop("k in range(length)", "row = np.uint64(first + k * stride)", *batch("place = row + i", *lines))

    # The first buffer holds the squared norms until it is needed for a kept value.
    buffers = [f"buffer{k}" for k in range(max(len(kept), 1))]
    saved = [f"buffer{k}[i] = {name}" for k, name in enumerate(kept)]
    restored = [f"{name} = buffer{k}[i]" for k, name in enumerate(kept)]
    lines = [
        f"count = np.uint64(min(stride - start % stride, stop - start, {_BATCH}))",
        "first = start // stride * stride * length + start % stride",
        *batch("buffer0[i] = 0.0"),
        *rows("square = buffer0[i]", *square, "buffer0[i] = square"),
        *batch("head, r = np.uint64(first) + i, math.sqrt(buffer0[i])", *per_group, *saved),
        *(rows(*restored, *per_entry) if per_entry else []),
        "start += np.int64(count)",
    ]
    return _body(*(f"{name} = np.empty({_BATCH})" for name in buffers), "while start < stop:", *_indented(lines))


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _loop(header: str, *lines: str) -> list[str]:
    return [f"for {header}:", *_indented(lines)]


def _body(*lines: str) -> str:
    return "".join(f"\n{line}" for line in _indented(lines))


@functools.cache
def group_pass(pattern: Pattern, adjacent: bool, step: str | None) -> Kernel:
    """``loop(start, stop, v, step, out, length, stride, *coefficients)``; see `_over_groups`.

    If ``step`` is "shared" or "many", it stores the prox of ``v`` and returns the value there. If it is None, it
    returns the value at ``v``.
    """
    if step:
        new = pattern.prox("r", "step[head]" if step == "many" else "step", "j", radial=True)
        per_group = [f"new = {new}", "factor = ratio(new, r)", f"total += {pattern.at('value', 'new', 'j')}"]
        body = _over_groups(adjacent, per_group, ["factor"], ["out[place] = v[place] * factor"])
    else:
        body = _over_groups(adjacent, [f"total += {pattern.at('value', 'r', 'j')}"], [], [])
    return _compile(pattern, "v, step, out, length, stride", body)


@functools.cache
def radial_face(pattern: Pattern, is_complex: bool, single: bool, adjacent: bool) -> Kernel:
    """``loop(start, stop, v, free, gradient, curvature, length, stride, *coefficients)``; see `_over_groups`.

    For a group z of norm r it stores, in real coordinates, the gradient z φ′(r)/r, the curvature max(φ″, φ′/r), and
    whether the penalty is smooth there. ``single`` says that each group is one entry.
    """
    per_group = [f"gain = {pattern.at('slope', 'r', 'j')} / r if r > 0 else 0.0"]
    parts = {"place + place": "z.real", "place + place + np.uint64(1)": "z.imag"} if is_complex else {"place": "z"}
    smooth, curvature = f"(r > 0) | ({pattern.read('weight', 'j')} == 0)", f"max({pattern.elasticity('j')}, 1.0)"
    per_entry = [f"z = {_offset(pattern, 'v[place]')}"] + [
        f"free[{i}], gradient[{i}], curvature[{i}] = {smooth}, gain * {part}, gain * {curvature}"
        for i, part in parts.items()
    ]
    if single:
        norm = f"place, r = j, math.sqrt(squared_modulus({_offset(pattern, 'v[j]')}))"
        body = _body(*_loop(f"j in {_RANGE}", norm, *per_group, *per_entry))
    else:
        body = _over_groups(adjacent, per_group, ["r", "gain"], per_entry)
    return _compile(pattern, "v, free, gradient, curvature, length, stride", body)
