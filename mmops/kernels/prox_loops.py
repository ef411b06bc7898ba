"""Generate the loops for Σ weight·φ(|x − centre|; a, b) within bounds, over entries or over groups.

A loop is specialised to which coefficients are absent, shared or given one by one, so that the
everyday cases read no more memory than they need, and vectorise.
"""

import functools
from typing import NamedTuple

from mmops.kernels import shrinkage
from mmops.kernels.jit import Kernel, from_source

_ABSENT = {"weight": "0.0", "centre": "0.0", "a": "0.0", "b": "0.0", "lower": "-np.inf", "upper": "np.inf"}
# Unsigned indices spare the test for wrapping around, which would stop the loop from vectorising.
_RANGE = "range(np.uint64(start), np.uint64(stop))"
# Take a run of neighbouring groups at a time, so that every inner loop walks through memory in order.
_RUN_OF_GROUPS = """
    work = np.empty(1024)
    while start < stop:
        count = np.uint64(min(stride - start % stride, stop - start, 1024))
        first = start // stride * stride * length + start % stride
        for i in range(count):
            work[i] = 0.0
        for k in range(length):
            row = np.uint64(first + k * stride)
            for i in range(count):
                work[i] += squared_modulus(v[row + i])"""


class Pattern(NamedTuple):
    """The profiles in use, by code and name; the coefficients that are passed; those of them that are arrays."""

    profiles: tuple[tuple[int, str], ...]
    passed: tuple[str, ...]
    arrays: frozenset[str]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"r_{name}" for name in self.passed)

    def read(self, name: str, j: str) -> str:
        if name not in self.passed:
            return _ABSENT[name]
        return f"r_{name}[{j}]" if name in self.arrays else f"r_{name}"

    def prox(self, v: str, step: str, j: str, radial: bool = False) -> str:
        """With ``radial``, ``v`` is a distance from the centre."""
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

    def bend(self, j: str) -> str:
        """The positive part of r φ″/φ′, which only a power has."""
        powers = [code for code, name in self.profiles if name in ("power", "root")]
        bend = f"max({self.read('a', j)} - 1.0, 0.0)" if powers else "0.0"
        if len(powers) in (0, len(self.profiles)):
            return bend
        return f"({bend} if {' or '.join(f'r_kind[{j}] == {code}' for code in powers)} else 0.0)"

    def _choose(self, part: str, arguments: str, j: str) -> str:
        *others, (_, last) = self.profiles
        branches = "".join(f"{name}_{part}({arguments}) if r_kind[{j}] == {code} else " for code, name in others)
        return f"({branches}{last}_{part}({arguments}))"


def _compile(pattern: Pattern, parameters: str, body: str) -> Kernel:
    head = f"def loop(start, stop, {', '.join([parameters, *pattern.names])}):\n    total = 0.0"
    return from_source(f"{head}{body}\n    return total\n", shrinkage)


def _modulus(pattern: Pattern, z: str) -> str:
    # Only a count of nonzeros can tell a number whose square underflows from zero.
    careful = any(name == "l0" for _, name in pattern.profiles)
    return f"np.float64(abs({z}))" if careful else f"math.sqrt(squared_modulus({z}))"


def _offset(pattern: Pattern, x: str) -> str:
    return f"{x} - {pattern.read('centre', 'j')}" if "centre" in pattern.passed else x


@functools.cache
def entry_value(pattern: Pattern, is_complex: bool) -> Kernel:
    """``loop(start, stop, x, *coefficients)``."""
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
    """``loop(start, stop, v, step, out, *coefficients)``.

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
        curvature[j] = {pattern.bend("j")} * slope / r if r > 0 else 0.0"""
    body += """
        free[j] = inside"""
    return _compile(pattern, "x, free, lower, upper, gradient, curvature", body)


@functools.cache
def group_pass(pattern: Pattern, adjacent: bool, step: str | None) -> Kernel:
    """``loop(start, stop, v, step, out, length, stride, *coefficients)`` over groups.

    A group has ``length`` entries ``stride`` apart; ``adjacent`` says that the stride is 1. ``step`` is
    "shared" or "many" for the prox, and None for the value alone.
    """
    if adjacent:
        body = f"""
    count = np.uint64(length)
    for j in {_RANGE}:
        first, square = j * count, 0.0
        for k in range(count):
            square += squared_modulus(v[first + k])
        r = new = math.sqrt(square)"""
        if step:
            body += f"""
        new = {pattern.prox("r", "step[first]" if step == "many" else "step", "j", radial=True)}
        factor = ratio(new, r)
        for k in range(count):
            out[first + k] = v[first + k] * factor"""
        body += f"""
        total += {pattern.at("value", "new", "j")}"""
        return _compile(pattern, "v, step, out, length, stride", body)

    body = f"""{_RUN_OF_GROUPS}
        for i in range(count):
            j = np.uint64(start) + i
            r = new = math.sqrt(work[i])"""
    if step:
        body += f"""
            new = {pattern.prox("r", "step[np.uint64(first) + i]" if step == "many" else "step", "j", radial=True)}
            work[i] = ratio(new, r)"""
    body += f"""
            total += {pattern.at("value", "new", "j")}"""
    if step:
        body += """
        for k in range(length):
            row = np.uint64(first + k * stride)
            for i in range(count):
                out[row + i] = v[row + i] * work[i]"""
    body += """
        start += np.int64(count)"""
    return _compile(pattern, "v, step, out, length, stride", body)


@functools.cache
def radial_face(pattern: Pattern, is_complex: bool, single: bool, adjacent: bool) -> Kernel:
    """``loop(start, stop, v, free, gradient, curvature, length, stride, *coefficients)`` over groups.

    The outputs are in real coordinates. ``single`` says that each group is one entry.
    """

    def store(place: str, pull: str, bend: str, inside: str) -> str:
        parts = {f"{place} + {place}": "z.real", f"{place} + {place} + np.uint64(1)": "z.imag"}
        return f"z = {_offset(pattern, f'v[{place}]')}" + "".join(
            f"; free[{i}], gradient[{i}], curvature[{i}] = {inside}, {pull} * {part}, {bend}"
            for i, part in (parts if is_complex else {place: "z"}).items()
        )

    pull = f"{pattern.at('slope', 'r', 'j')} / r if r > 0 else 0.0"
    bend, inside = f"max({pattern.bend('j')}, 1.0)", f"(r > 0) | ({pattern.read('weight', 'j')} == 0)"
    if single:
        body = f"""
    for j in {_RANGE}:
        r = math.sqrt(squared_modulus({_offset(pattern, "v[j]")}))
        pull = {pull}
        {store("j", "pull", f"pull * {bend}", inside)}"""
    elif adjacent:
        body = f"""
    count = np.uint64(length)
    for j in {_RANGE}:
        first, square = j * count, 0.0
        for k in range(count):
            square += squared_modulus(v[first + k])
        r = math.sqrt(square)
        pull = {pull}
        for place in range(first, first + count):
            {store("place", "pull", f"pull * {bend}", inside)}"""
    else:
        body = f"""
    pulls = np.empty(1024){_RUN_OF_GROUPS}
        for i in range(count):
            j = np.uint64(start) + i
            work[i] = r = math.sqrt(work[i])
            pulls[i] = {pull}
        for k in range(length):
            row = np.uint64(first + k * stride)
            for i in range(count):
                j, place, r, pull = np.uint64(start) + i, row + i, work[i], pulls[i]
                {store("place", "pull", f"pull * {bend}", inside)}
        start += np.int64(count)"""
    return _compile(pattern, "v, free, gradient, curvature, length, stride", body)
