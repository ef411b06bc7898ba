"""Write the penalty catalogue from the registry, as Markdown and figures that ``penalties.md`` includes."""

import dataclasses
import inspect
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sphinx.application import Sphinx

import mmops as mm
from mmops.evidence import Fact
from mmops.penalties.base import Layout, Penalty

FOLDER = "_generated"
REACH, TOUCH = 3.0, 0.7


def shape_for(penalty: Penalty) -> tuple[int, ...]:
    """The shape of the example's array fields, or else a small matrix, which every penalty takes."""
    shapes = [np.shape(value) for value in dataclasses.asdict(penalty).values() if np.ndim(value)]
    return min(shapes, key=len, default=(2, 2))


def verdict(fact: Fact[bool] | None) -> str:
    return "not known" if fact is None else f"{'yes' if fact.value else 'no'} ({fact.evidence})"


def draw_smooth(axes: Axes, penalty: mm.SmoothPenalty, floor: float) -> str:
    """The penalty and its majorant at one point, along the first entry. Returns what the figure shows."""
    entrywise = type(penalty).formula is not mm.SmoothPenalty.formula
    point = np.ones(1 if entrywise else shape_for(penalty))
    point.flat[0] = TOUCH
    direction = np.eye(1, point.size).reshape(point.shape)
    t = np.linspace(max(-REACH, floor + 0.05), REACH, 301)
    values = np.array([penalty.value(point + (entry - TOUCH) * direction) for entry in t])
    height, slope, curvature = penalty.value(point), penalty.gradient(point).flat[0], penalty.curvature(point)
    # Near the edge of a domain the majorant holds only halfway there.
    move = t[t >= (floor + TOUCH) / 2] - TOUCH
    axes.plot(t, values, label="penalty")
    axes.plot(TOUCH + move, height + slope * move + np.ravel(curvature)[0] * move**2 / 2, "--", label="majorant")
    axes.plot(TOUCH, height, "o", color="C1", markersize=4)
    axes.set(ylim=(values.min() - 0.1 * np.ptp(values), values.max() + 0.35 * np.ptp(values)))
    axes.set(xlabel="t" if entrywise else "t₁, with the other entries at 1")
    axes.legend(fontsize="small", frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return "The penalty, and its majorant at one point"


def draw_entrywise(axes: Axes, penalty: mm.ProxPenalty) -> str:
    t = np.linspace(-4, 4, 401).round(6)
    values = np.array([penalty.value(np.array([entry])) for entry in t])
    axes.plot(t, np.where(np.isfinite(values), values, np.nan), label="penalty", linewidth=2.5)
    if (finite := np.isfinite(values)).sum() == 1:  # A line through one point draws nothing.
        axes.plot(t[finite], values[finite], "o", color="C0")
    axes.plot(t, penalty.prox(t, 1.0), "--", label="prox, step 1")
    axes.set(xlabel="t")
    axes.legend(fontsize="small", frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return "The penalty and its prox"


def draw_coupled(axes: Axes, penalty: mm.ProxPenalty) -> str:
    """What the prox does to one small matrix, since a penalty that couples its entries has no curve."""
    before = np.array([[1.6, -0.4, 0.9], [0.2, 1.1, -0.7]])
    places = np.arange(1, before.size + 1)
    axes.bar(places - 0.2, before.ravel(), 0.4, label="argument")
    axes.bar(places + 0.2, penalty.prox(before, 1.0).ravel(), 0.4, label="prox, step 1")
    axes.axhline(0, color="0.5", linewidth=0.5)
    axes.set(xlabel="entry of a 2 × 3 matrix", xticks=places)
    axes.legend(fontsize="small", frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return "A small matrix, before and after the prox"


def entry(name: str, penalty: Penalty, folder: Path) -> tuple[str, str]:
    """A penalty's row in the overview and its section. Its figure is saved in the folder."""
    evaluator = penalty._resolved()._bind(Layout(shape_for(penalty), np.dtype(float)))
    figure = Figure(figsize=(3.4, 2.4), layout="constrained")
    axes = figure.subplots()
    if isinstance(penalty, mm.SmoothPenalty):
        traits, majorant = evaluator.traits, evaluator.traits.majorant
        convex, kind = traits.convex, f"{majorant.value} ({majorant.evidence})"
        facts = [f"Curvature: {majorant.value}, `{majorant.origin}` ({majorant.evidence})"]
        facts.append(f"Coercive: {verdict(traits.coercive)}")
        shown = draw_smooth(axes, penalty, traits.domain_floor)
    else:
        convex, kind = evaluator.convex, "constraint" if evaluator.constrains else "penalty"
        facts = [f"Prox: exact, {'entry by entry' if evaluator.entrywise else 'on the entries together'}"]
        shown = (draw_entrywise if evaluator.entrywise else draw_coupled)(axes, penalty)
    figure.savefig(folder / f"{name}.png", dpi=160)

    function = getattr(mm, name)
    numbers = [f"{field}={value:g}" for field, value in dataclasses.asdict(penalty).items() if is_number(value)]
    facts = [f"Convex: {verdict(convex)}", *facts] + [f"Shown for `{', '.join(numbers)}`"] * bool(numbers)
    arguments = [p.name for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    section = [
        f"(penalty-{name})=\n### {name}",
        f"{{py:func}}`mm.{name}({', '.join(arguments)}) <mmops.{name}>`",
        f"$$\n{penalty._latex()}\n$$",
        "```{container} penalty",
        f"![{shown}](/{FOLDER}/{name}.png)",
        "\n".join(f"- {fact}" for fact in facts),
        "```",
    ]
    return f"| {{ref}}`penalty-{name}` | {verdict(convex)} | {kind} |", "\n\n".join(section)


def is_number(value: object) -> bool:
    return isinstance(value, int | float)


def built_in(base: type[Penalty]) -> dict[str, type[Penalty]]:
    """Tutorials and plugins register penalties too, and those are not part of mmops."""
    classes = sorted(mm.registered().items())
    return {name: cls for name, cls in classes if issubclass(cls, base) and cls.__module__.startswith("mmops.")}


def write_catalogue(app: Sphinx) -> None:
    folder = Path(app.srcdir) / FOLDER
    folder.mkdir(exist_ok=True)
    for part, base, column in (("smooth", mm.SmoothPenalty, "Curvature"), ("nonsmooth", mm.ProxPenalty, "Kind")):
        entries = [entry(name, cls._example(), folder) for name, cls in built_in(base).items()]
        table = "\n".join([f"| Name | Convex | {column} |", "|---|---|---|", *(row for row, _ in entries)])
        text = "\n\n".join([table, *(section for _, section in entries)])
        (folder / f"{part}.md").write_text(text + "\n", encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_catalogue)
    return {"parallel_read_safe": True}
