"""Write the source of the fused loops over a formula."""

import functools
from typing import NamedTuple

from mmops.kernels import elementary
from mmops.kernels.jit import Kernel, from_source
from mmops.penalties.smooth.program import Program
from mmops.penalties.smooth.separable import TINY_SQUARE


class Form(NamedTuple):
    """All that the source depends on, apart from the task.

    A group has ``runs`` runs of ``width`` adjacent reals. ``arrays`` says which of the fields, and then the
    floor, have one value for each group. ``majorant`` is an output, or "bound" for a constant that is passed in.
    """

    program: Program
    even: bool
    runs: int
    width: int
    arrays: tuple[bool, ...]
    weighted: bool
    majorant: str


class _Writer:
    """``loop(start, stop, after, weight, weights, bound, fields…, floor, t, …)`` runs over groups."""

    def __init__(self, form: Form) -> None:
        self.form, self.body = form, list[str]()
        self.parts = range(form.runs * form.width)
        self.inputs = [*(f"p{i}" for i in range(form.program.field_count)), "floor"]

    def add(self, *lines: str) -> None:
        self.body += lines

    def dot(self, left: str, right: str) -> str:
        return " + ".join(f"{left}_{c} * {right}_{c}" for c in self.parts)

    def load(self, name: str, array: str) -> None:
        self.add(*(f"{name}_{c} = np.float64({array}[j{c}])" for c in self.parts))

    def evaluate(self, **outputs: str) -> None:
        """Compute the program's outputs at the group ``t_0, t_1, …``, each times the weight."""
        form = self.form
        names = tuple(output for output in outputs.values() if output != "bound")
        used = form.program.inputs(names)
        for name, array in zip(self.inputs, form.arrays, strict=True):
            if name in used:
                self.add(f"{name} = np.float64(all_{name}[group])" if array else f"{name} = all_{name}")
        self.add(f"square = {self.dot('t', 't')}")
        self.add("x = t_0" if not form.even else "x = abs(t_0)" if len(self.parts) == 1 else "x = math.sqrt(square)")
        lines, results = form.program.lines(names, scalar=True)
        operands = dict(zip(names, results, strict=True)) | {"bound": "bound"}
        self.add(*lines)
        if form.weighted:
            # What an entry of weight zero holds, even NaN, must not reach the sums.
            self.add("w = weight * weights[group]", *(f"t_{c} = t_{c} if w > 0.0 else 0.0" for c in self.parts))
        for name, output in outputs.items():
            value = operands[output]
            self.add(f"{name} = w * {value} if w > 0.0 else 0.0" if form.weighted else f"{name} = weight * {value}")

    def store_gradient(self, array: str) -> None:
        self.evaluate(value="value", first="ratio" if self.form.even else "slope")
        self.add("total += value")
        self.add(*(f"{array}[j{c}] = first" + (f" * t_{c}" if self.form.even else "") for c in self.parts))

    def eigenvalues(self, local: bool, **others: str) -> None:
        """Compute the weighted curvature ``along`` the group and ``across`` it. ``local`` leaves out the majorant."""
        outputs = {"along": "second"} | ({"across": "ratio"} if len(self.parts) > 1 else {})
        self.evaluate(**outputs, **others, **({} if local else {"upper": self.form.majorant}))
        self.add(
            "upper = 0.0"
            if local
            else "upper = 0.0 if upper < 0.0 or majorant_weight == 0.0 else majorant_weight * upper"
        )
        for name in outputs:
            self.add(f"{name} = upper + ((1.0 - majorant_weight) * {name} if {name} > 0.0 else 0.0)")
        if len(self.parts) == 1:
            self.add("across = along")

    def compile(self, arguments: list[str], sums: list[str]) -> Kernel:
        runs, width = self.form.runs, self.form.width
        shared = ["start", "stop", "after", "weight", "weights", "bound", *(f"all_{name}" for name in self.inputs)]
        # Unsigned indices spare the test for negative ones, which would stop vectorisation.
        indices = [f"j{c} = origin{c // width} + i * np.uint64({width}) + np.uint64({c % width})" for c in self.parts]
        if runs == 1:
            outer, indent = ["origin0 = np.uint64(0)", "for i in range(np.uint64(start), np.uint64(stop)):"], 1
            indices.append("group = i")
        else:
            origins = [f"    origin{r} = np.uint64((row * {runs} + {r}) * after * {width})" for r in range(runs)]
            span = "np.uint64(max(start - row * after, 0)), np.uint64(min(stop - row * after, after))"
            outer = ["for row in range(start // after, (stop + after - 1) // after):", *origins]
            outer, indent = [*outer, "    offset = np.uint64(row * after)", f"    for i in range({span}):"], 2
            indices.append("group = offset + i")
        lines = [f"{name} = 0.0" for name in sums] + outer + ["    " * indent + line for line in indices + self.body]
        lines.append(f"return {', '.join(sums) or 0.0}")
        header = f"def loop({', '.join(shared + arguments)}):\n"
        return from_source(header + "".join(f"    {line}\n" for line in lines), elementary)


@functools.lru_cache(maxsize=1024)
def value_loop(form: Form) -> Kernel:
    writer = _Writer(form)
    writer.load("t", "t")
    writer.evaluate(value="value")
    writer.add("total += value")
    return writer.compile(["t"], ["total"])


@functools.lru_cache(maxsize=1024)
def gradient_loop(form: Form) -> Kernel:
    writer = _Writer(form)
    writer.load("t", "t")
    writer.store_gradient("out")
    return writer.compile(["t", "out"], ["total"])


@functools.lru_cache(maxsize=1024)
def curvature_loop(form: Form, local: bool, members: int) -> Kernel:
    """Stores one number for each of a run's ``members`` entries; ``members`` is half the width if they are complex."""
    writer = _Writer(form)
    writer.load("t", "t")
    writer.eigenvalues(local)
    writer.add("larger = across if across > along else along")
    stride = form.width // members
    writer.add(*(f"out[j{c} // np.uint64({stride})] = larger" for c in writer.parts[::stride]))
    return writer.compile(["t", "out", "majorant_weight"], [])


@functools.lru_cache(maxsize=1024)
def along_loop(form: Form, local: bool, count: int) -> Kernel:
    """Returns the slopes, then the lower triangle of the curvature by rows."""
    writer, images = _Writer(form), range(count)
    for k in images:
        writer.load(f"d{k}", f"image{k}")
    writer.add(*(f"t_{c} = t[j{c}]" + "".join(f" + step{k} * d{k}_{c}" for k in images) for c in writer.parts))
    writer.eigenvalues(local, first="ratio" if form.even else "slope")
    radial = len(writer.parts) > 1
    if radial:
        writer.add(f"extra = (along - across) / square if square > {TINY_SQUARE} else 0.0")
    for k in images:
        writer.add(f"r{k} = " + (writer.dot("t", f"d{k}") if form.even else f"d{k}_0"), f"g{k} += first * r{k}")
        for m in range(k + 1):
            radial_part = f" + extra * r{k} * r{m}" if radial else ""
            writer.add(f"h{k}_{m} += across * ({writer.dot(f'd{k}', f'd{m}')}){radial_part}")
    sums = [f"g{k}" for k in images] + [f"h{k}_{m}" for k in images for m in range(k + 1)]
    return writer.compile(["t", "majorant_weight", *(f"image{k}" for k in images), *(f"step{k}" for k in images)], sums)


@functools.lru_cache(maxsize=1024)
def advance_loop(form: Form, sources: tuple[str, ...]) -> Kernel:
    """``sources`` names each image's array. One passed under two names would fail the test for overlap."""
    writer = _Writer(form)
    for k, source in enumerate(sources):
        writer.load(f"d{k}", source)
    writer.load("t", "t")
    for c in writer.parts:
        writer.add(f"m = {' + '.join(f'step{k} * d{k}_{c}' for k in range(len(sources)))}", f"move[j{c}] = m")
        # Read the point back, so that the answers belong to it as it was rounded.
        writer.add(f"t[j{c}] = t_{c} + m", f"t_{c} = np.float64(t[j{c}])")
    writer.store_gradient("out")
    others = [source for source in sources if source.startswith("image")]
    return writer.compile(["t", "move", "out", *others, *(f"step{k}" for k in range(len(sources)))], ["total"])
