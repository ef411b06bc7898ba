"""One step of FISTA on the dual of total-variation denoising, in a single pass over memory.

This is the fast gradient projection of Beck and Teboulle, "Fast Gradient-Based Algorithms for Constrained Total
Variation Image Denoising and Deblurring Problems".

The grid is walked row by row. The primal point z = clip(v − step · Dᴴw) is formed just far enough ahead for
the differences of the current row, and that row of the dual variables is then updated in place.

A call works on the slabs from ``start`` to ``stop`` of the first axis. The first slab of z in each such range is
formed beforehand, by an ``opening`` call, so that threads never read a dual value that another is writing.

The dual arrays hold one band for each axis, after ``lead`` zeros. A band is zero in the last place along its
axis, and so is the tail of the band before it, so the adjoint needs no case for the edges. The array z has
one spare entry at its end, which is read and not used.
"""

import functools
from typing import NamedTuple

from mmops.kernels.jit import Kernel, from_source


class Variant(NamedTuple):
    """``arrays`` names which of step, lower and upper have an entry for each point. The dual step goes with step."""

    ndim: int
    isotropic: bool
    is_complex: bool
    boxed: bool
    arrays: tuple[str, ...]


_ARGUMENTS = "start, stop, opening, z, v, u, w, shape, gains, step, sigma, lower, upper, momentum"


@functools.cache
def ascent(variant: Variant) -> Kernel:
    """u⁺ = P(w + sigma · Dz) and w⁺ = u⁺ + momentum · (u⁺ − u), in place, where P projects onto the unit balls.

    Returns ⟨w − u⁺, u⁺ − u⟩, which is positive when the momentum should restart.
    """
    axes, sigma = range(variant.ndim), "sigma[row + i]" if "step" in variant.arrays else "sigma"
    body = [f"old{a} = w[band{a} + i]" for a in axes] + [f"p{a} = old{a} + {sigma} * d{a}" for a in axes]
    for group in _groups(variant):
        body.append(f"shrink = one / max({_norm(variant, 'p', group)}, one)")
        body += [f"p{a} = p{a} * shrink" for a in group]
    for a in axes:
        body.append(f"move{a} = p{a} - u[band{a} + i]")
        body += [f"u[band{a} + i] = p{a}", f"w[band{a} + i] = p{a} + momentum * move{a}"]
    body.append("first += " + " + ".join(_inner(variant, f"(old{a} - p{a})", f"move{a}") for a in axes))
    return from_source(_source(variant, "w", body, "zero"))


@functools.cache
def reading(variant: Variant) -> Kernel:
    """z = clip(v − step · Dᴴu). Returns Σ ‖Dz‖ and ⟨u, Dz⟩, whose difference is the duality gap."""
    norms = " + ".join(_norm(variant, "d", group) for group in _groups(variant))
    pairing = " + ".join(_inner(variant, f"u[band{a} + i]", f"d{a}") for a in range(variant.ndim))
    return from_source(_source(variant, "u", [f"first += {norms}", f"second += {pairing}"], "0.0"))


def _source(variant: Variant, dual: str, body: list[str], empty_sum: str) -> str:
    """Rows are reached by unsigned offsets: slices would count references, and threads would contend for the counts."""
    axes, last = range(variant.ndim), variant.ndim - 1
    lines = [
        f"def loop({_ARGUMENTS}):",
        "    size, width, edge = v.size, np.uint64(shape[-1]), np.uint64(shape[-1] - 1)",
        "    zero, one = gains.dtype.type(0), gains.dtype.type(1)",
        f"    stride{last} = 1",
        *(f"    stride{a} = stride{a + 1} * shape[{a + 1}]" for a in reversed(range(last))),
        *(f"    gain{a} = gains[{a}]" for a in axes),
        f"    lead, slab = stride0, {'stride0' if last else 'size'}",
        "    begin, end = ((start - 1) * slab, start * slab) if opening else (start * slab, stop * slab)",
        "    total0 = total1 = 0.0",
        "    for at in range(begin, end, shape[-1]):",
    ]

    primal = ["front = np.uint64(at + slab)"]
    for a in axes:
        primal.append(f"here{a} = np.uint64(lead + {a} * size + at + slab)")
        primal.append(f"back{a} = np.uint64(lead + {a} * size + at + slab - stride{a})")
    step, lower, upper = (name + "[front + i]" * (name in variant.arrays) for name in ("step", "lower", "upper"))
    adjoint = " + ".join(f"gain{a} * ({dual}[back{a} + i] - {dual}[here{a} + i])" for a in axes)
    value = f"v[front + i] - {step} * ({adjoint})"
    value = f"min(max({value}, {lower}), {upper})" if variant.boxed else value
    primal += ["for i in range(width):", f"    z[front + i] = {value}"]

    row = [f"row, next{last} = np.uint64(at), np.uint64(at + 1)", f"first = second = {empty_sum}"]
    for a in range(last):
        # In the last place along an axis a row is its own neighbour, which makes the difference zero.
        row.append(f"next{a} = np.uint64(at + (stride{a} if at // stride{a} % shape[{a}] < shape[{a}] - 1 else 0))")
    row += [f"band{a} = np.uint64(lead + {a} * size + at)" for a in axes]
    differences = [f"d{a} = gain{a} * (z[next{a} + i] - z[row + i])" for a in axes]
    # A shorter loop with its last iteration apart would leave a long tail that does not vectorise.
    differences.append(f"d{last} = d{last} if i < edge else zero * z[row + i]")
    row += ["for i in range(width):", *(f"    {line}" for line in differences + body)]
    row += ["total0 += first", "total1 += second"]

    for condition, block in (("opening or at + slab < end", primal), ("not opening", row)):
        lines += [f"        if {condition}:", *(f"            {line}" for line in block)]
    return "\n".join([*lines, "    return total0, total1"])


def _groups(variant: Variant) -> list[list[int]]:
    axes = list(range(variant.ndim))
    return [axes] if variant.isotropic else [[a] for a in axes]


def _inner(variant: Variant, a: str, b: str) -> str:
    return f"{a}.real * {b}.real + {a}.imag * {b}.imag" if variant.is_complex else f"{a} * {b}"


def _norm(variant: Variant, name: str, group: list[int]) -> str:
    if len(group) == 1 and not variant.is_complex:
        return f"abs({name}{group[0]})"
    squares = " + ".join(_inner(variant, f"{name}{a}", f"{name}{a}") for a in group)
    return f"np.sqrt({squares})"
