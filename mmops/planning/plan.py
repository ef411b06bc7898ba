"""The frozen record of what the planner derived, and how it prints."""

import html
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field

from mmops.planning.formulas import Formula
from mmops.planning.options import Options

WIDTH = 110
# The room beside a heading.
LINE = WIDTH - 12
_SUMMARY = ("Runs", "Promises", "Watch for")


@dataclass(frozen=True)
class BlockPlan:
    """One block of a `Plan`.

    Attributes
    ----------
    variables
        The names of the variables that it holds, whole or in part.
    size
        Its number of entries.
    update
        ``"exact"``, ``"subspace"``, ``"nested"``, ``"prox"``, ``"inexact prox"``, ``"coordinate"``, ``"newton"``,
        ``"gauss-newton"`` or ``"quasi-newton"``.
    description
        The update in words.
    curvatures
        For each term, its label and where its curvature comes from.
    rejected
        The alternatives, each with the reason against it.
    """

    variables: tuple[str, ...]
    size: int
    update: str
    description: str
    curvatures: tuple[tuple[str, str], ...]
    rejected: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Plan:
    """How a problem will be solved, and what that guarantees. Print it, or pass it to `Problem.solve`.

    Attributes
    ----------
    scheme
        ``"3mg"``, ``"b2ms"``, ``"vmfb"``, ``"bc-vmfb"``, ``"nam"``, ``"direct"``, ``"gauss-newton"`` or
        ``"quasi-newton"``.
    formula
        The objective in words.
    blocks
        A `BlockPlan` for each block.
    schedule
        The order of the blocks and the joint steps, in words.
    start
        How the start is made, in words. It is empty if the objective is convex or the start was given.
    stop
        How the run stops short of the minimum, if ``noise`` was given.
    compiled
        Whether the solve runs compiled loops or plain NumPy.
    convex
        Whether the objective is known to be convex.
    guarantee, assumptions
        What the run converges to, and each assumption behind that with its standing.
    warnings
        What may make the answer less useful than it looks.
    summary
        The three plain lines that a printed plan opens with: what runs, what it promises, and what to watch for.

    Examples
    --------
    >>> import mmops as mm
    >>> plan = mm.Problem(mm.huber(mm.Variable(3) - 1, delta=1)).plan()
    >>> plan.scheme, plan.convex, plan.blocks[0].update
    ('3mg', True, 'subspace')
    """

    scheme: str
    formula: str
    blocks: tuple[BlockPlan, ...]
    schedule: str
    compiled: bool
    convex: bool
    guarantee: str
    assumptions: tuple[tuple[str, str], ...]
    warnings: tuple[str, ...]
    summary: tuple[str, str, str]
    _notes: tuple[str, ...]
    _variables: str
    _latex: Formula
    _options: Options = field(compare=False)
    _problem: int = field(compare=False)
    start: str = ""
    stop: str = ""

    def __str__(self) -> str:
        return f"{_wrapped(zip(_SUMMARY, self.summary, strict=True))}\n\n{_wrapped(self._rows())}"

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return f"$${self._latex}$$"

    def _repr_html_(self) -> str:
        summary, detail = _table(zip(_SUMMARY, self.summary, strict=True)), _table(self._rows())
        return f"<div>{summary}<p>{html.escape(self._repr_latex_())}</p>{detail}</div>"

    def _rows(self) -> list[tuple[str, str]]:
        path = "compiled loops" if self.compiled else "NumPy"
        rows = [("Minimise", self.formula), ("Over", self._variables), ("Scheme", f"{self.scheme}, on {path}")]
        for number, block in enumerate(self.blocks[:6]):
            rows.append((f"Block {number}", f"{_some(block.variables)} ({block.size:,} entries): {block.description}"))
            rows += [("  curvature", f"{label}: {origin}") for label, origin in block.curvatures]
            rows += [("  rejected", reason) for reason in block.rejected]
        if len(self.blocks) > 6:
            rows.append(("", f"… and {len(self.blocks) - 6:,} more blocks"))
        if self.start:
            rows.append(("Start", self.start))
        if self.stop:
            rows.append(("Stop", self.stop))
        if self.schedule:
            rows.append(("Schedule", self.schedule))
        rows.append(("Guarantee", self.guarantee))
        rows += [("  given", f"{claim}: {standing}") for claim, standing in self.assumptions]
        rows += [("  note", note) for note in self._notes]
        return rows + [("Warning", warning) for warning in self.warnings]


def _wrapped(rows: Iterable[tuple[str, str]]) -> str:
    lines = []
    for heading, text in rows:
        first = f"{heading:<12}"
        lines += textwrap.wrap(text, WIDTH, initial_indent=first, subsequent_indent=" " * 14) or [first]
    return "\n".join(lines)


def _table(rows: Iterable[tuple[str, str]]) -> str:
    cell = '<td style="text-align:left">'
    body = "".join(
        f"<tr>{cell}<b>{html.escape(heading.strip())}</b></td>{cell}{html.escape(text)}</td></tr>"
        for heading, text in rows
    )
    # The classes keep MathJax from reading a name as a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _some(names: tuple[str, ...]) -> str:
    return ", ".join(names[:8]) + (", …" if len(names) > 8 else "")
