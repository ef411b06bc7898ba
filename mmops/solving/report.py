"""Why a run took as long as it did."""

import html
import math
from collections import Counter
from dataclasses import dataclass

from mmops.errors import ModelError
from mmops.solving.record import Record, Status
from mmops.solving.regimes import iterations_to, regime_of
from mmops.solving.settings import is_positive

# Past this many rows a section is cut short.
SHOWN = 12

_ACTIVITIES = {"planning": "planning", "solver": "the solver's own work", "callback": "the callback"}


@dataclass(frozen=True, repr=False)
class Report:
    """What `Result.report` returns. Print it, or read its figures.

    The regime, its figures and the iterations needed are estimates, fitted to the last three quarters of the run.

    Attributes
    ----------
    regime
        ``"finite"``, ``"linear"``, ``"power law"``, or ``"undetermined"`` if the history shows no trend.
    factor
        In the linear regime, the share of the gap to the limit that an iteration leaves. Otherwise None.
    power, kl_exponent
        For a power law, the p in gap ∝ k⁻ᵖ and the Kurdyka–Łojasiewicz exponent (1 + 1/p) / 2. Otherwise None.
    tol, iterations_needed
        A tolerance, and the further iterations that it would take; None if there is no trend to go by.
    values, shares
        By term, its value, and its magnitude as a share of all the terms' magnitudes.
    seconds
        By (term, ``"operator"`` or ``"penalty"``). With an empty term: ``"planning"``, ``"callback"``,
        ``"checkpoints"``, and ``"solver"`` for all the rest.
    back_offs
        For each kind of checked step, (the times that it backed off, the times that it was tried).

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(1, name="x")
    >>> report = mm.Problem(mm.least_squares(x - 4) + 3 * mm.least_squares(x)).solve().report()
    >>> report.regime, round(report.shares["3 * least_squares(x)"], 6)
    ('finite', 0.25)
    """

    regime: str
    factor: float | None
    power: float | None
    kl_exponent: float | None
    tol: float
    iterations_needed: int | None
    values: dict[str, float]
    shares: dict[str, float]
    seconds: dict[tuple[str, str], float]
    back_offs: dict[str, tuple[int, int]]
    _run: str

    def __repr__(self) -> str:
        # A name may hold line breaks or a terminal's control codes.
        rows = [(heading, "".join(c if c.isprintable() else " " for c in text)) for heading, text in self._rows()]
        return "\n".join(f"{heading:<12}{text}" for heading, text in rows)

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;white-space:pre-wrap">'
        rows = "".join(
            f"<tr>{cell}<b>{heading}</b></td>{cell}{html.escape(text)}</td></tr>" for heading, text in self._rows()
        )
        # The classes keep MathJax from reading a name as a formula.
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'

    def _rows(self) -> list[tuple[str, str]]:
        total = sum(self.seconds.values()) or 1.0
        terms = sorted(self.shares, key=self.shares.__getitem__, reverse=True)
        sections = {
            "Run": [self._run],
            "Regime": [self._regime()],
            "Outlook": [self._outlook()],
            "Value": [f"{self.shares[term]:6.1%}  {self.values[term]:<12.6g}  {term}" for term in terms],
            "Time": [
                f"{spent / total:6.1%}  {f'{spent:.3g} s':<12}  "
                + (f"{activity} of {term}" if term else _ACTIVITIES.get(activity, activity))
                for (term, activity), spent in sorted(self.seconds.items(), key=lambda item: -item[1])
            ],
            "Back-offs": [f"{kind}: {backed:,} of {tried:,} steps" for kind, (backed, tried) in self.back_offs.items()]
            or ["no checked step was taken"],
        }
        rows = []
        for heading, lines in sections.items():
            shown = lines[:SHOWN] + [f"… and {len(lines) - SHOWN:,} more"] * (len(lines) > SHOWN) or ["not recorded"]
            rows += [("" if k else heading, line) for k, line in enumerate(shown)]
        return rows

    def _regime(self) -> str:
        if self.factor is not None:
            digits = max(3, 2 - math.floor(math.log10(max(1 - self.factor, 1e-12))))
            return f"linear (an estimate): each iteration multiplies the gap by about {self.factor:.{digits}g}"
        if self.power is not None:
            return (
                f"power law (an estimate): the gap falls as k^-{self.power:.2f}, which suggests a "
                f"Kurdyka–Łojasiewicz exponent of {self.kl_exponent:.2f}"
            )
        if self.regime == "finite":
            return "finite (an estimate): the run ended at once, with no gradual approach"
        return "undetermined: the history is too short or too uneven for an estimate"

    def _outlook(self) -> str:
        if self.iterations_needed is None:
            return f"no estimate of the iterations needed for tol={self.tol:.3g}"
        if self.iterations_needed == 0:
            return f"tol={self.tol:.3g} is already met"
        return f"about {self.iterations_needed:,} more iterations for tol={self.tol:.3g} (an estimate)"


def report_on(result: Record, tol: float | None) -> Report:
    reached = float(result.history.stationarity[-1])
    if tol is None:
        tol = result._tol if 0 < result._tol < reached else (result._tol or (reached if reached > 0 else 1e-6)) / 100
    elif not (is_positive(tol)):
        raise ModelError(f"tol must be a positive number, not {tol!r}.")
    regime = regime_of(result.history, result.status is Status.CONVERGED and result.plan.scheme == "direct")
    power = regime.rate if regime.kind == "power law" else None
    values, seen = {}, Counter[str]()
    for label, value in result._terms:
        seen[label] += 1
        values[label if seen[label] == 1 else f"{label} #{seen[label]}"] = value
    total = sum(map(abs, values.values())) or 1.0
    return Report(
        regime=regime.kind,
        factor=regime.rate if regime.kind == "linear" else None,
        power=power,
        kl_exponent=None if power is None else min((1 + 1 / power) / 2, 1.0),
        tol=float(tol),
        iterations_needed=iterations_to(float(tol), result.history, regime),
        values=values,
        shares={label: abs(value) / total for label, value in values.items()},
        seconds=dict(result._seconds),
        back_offs={kind: (backed, tried) for kind, (tried, backed) in result._checks.items()},
        _run=f"{result.status} after {result.iterations:,} iterations of {result.plan.scheme}: "
        f"value {result.value:.8g}, stationarity {reached:.1e}",
    )
