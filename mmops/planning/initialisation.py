"""The first iterations of a nonconvex run, which find a start for the variables that were given none.

They work on an easier model: the variables that have a start are held, and each redescending penalty is replaced by
its convex stand-in. The run's own point follows only where the true objective does not rise.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array
from mmops.errors import Breakdown, ModelError
from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.planning.guarantees import convexity
from mmops.planning.held import restricted
from mmops.planning.options import Options
from mmops.planning.planner import design
from mmops.planning.spectral_start import fits_moduli, spectral_starts
from mmops.planning.stand_ins import is_redescending, stand_in
from mmops.planning.start import in_zero_factors, starting_point
from mmops.tuning import MOST_START_SWEEPS, START_TOLERANCE

_SHOWN = 4


@dataclass(frozen=True)
class Initialisation:
    """What is to be done for the ``free`` variables. The ``unset`` ones have no init, and some were ``drawn``."""

    point: Point
    seed: int
    # Those of the easier model.
    options: Options
    unset: tuple[Variable, ...] = ()
    free: tuple[Variable, ...] = ()
    drawn: tuple[Variable, ...] = ()
    # They are fitted to factors that have a start.
    fitted: bool = False
    spectral: bool = False
    redescending: tuple[SmoothTerm, ...] = ()

    def describe(self) -> str:
        """For the plan. It is empty where the start does not matter, or was given in full."""
        model, moved = self.point.model, set(self.free)
        free, parts = _some([model.names[variable] for variable in self.free]), []
        if self.spectral:
            parts.append(f"a spectral start for {free}, from the measured moduli")
        if self.fitted:
            held = _some([name for variable, name in model.names.items() if variable not in moved])
            parts.append(f"the first iterations fit {free} to the init of {held}")
        if self.redescending:
            labels = _some([term.label for term in self.redescending])
            parts.append(f"the first iterations take the convex Huber loss in place of {labels}")
        drawn = [variable for variable in self.drawn if not (self.fitted and variable in moved)]
        if drawn:
            parts.append(f"random values for {_some([model.names[v] for v in drawn])}, drawn from the seed")
        if not parts and self.unset and convexity(model) is None:
            parts.append(f"zero for {_some([model.names[v] for v in self.unset])}, moved into the constraints")
        return "; ".join(parts)

    def iterations(self) -> Iterator[bool]:
        """Each item is one iteration, and says whether more follow."""
        try:
            yield from self._iterations()
        except (Breakdown, ModelError):
            # Only the easier model has failed, if the run does not meet the same fault. Ranks cannot agree on that.
            if self.point.model.comm.size > 1:
                raise
            yield False

    def _iterations(self) -> Iterator[bool]:
        point, model = self.point, self.point.model
        stand_ins = {term: stand_in(term) for term in self.redescending}
        values = point.snapshot()
        easier = restricted(model, set(self.free), values, stand_ins)
        inner = starting_point(easier, {v: values[v] for v in set(self.free) - set(self.unset)}, self.seed)
        inner.deadline = point.deadline
        if self.spectral:
            _take_best(inner, spectral_starts(inner, self.seed))
            self._follow(inner)
            yield self.fitted or bool(self.redescending)
        sweep = design(inner, self.options, self.seed).sweep
        sweep.start()
        for count in range(1, MOST_START_SWEEPS + 1):
            before = inner.value
            gain = max(sweep.take(), before - inner.value)
            self._follow(inner)
            # Outliers swell a stand-in's value, but not the true one.
            size = min(inner.totals()[1], point.totals()[1])
            yield gain > START_TOLERANCE * size and count < MOST_START_SWEEPS and not sweep.exact

    def _follow(self, inner: Point) -> None:
        model = self.point.model
        # A factor that is fitted as zero would erase its cofactor's start, so it keeps its random values.
        factors = [value for variable, value in inner.values.items() if variable in model.cofactors]
        if not factors or model.comm.any(any(value.any() for value in factors)):
            _take_best(self.point, [inner.values])


def initialisation(point: Point, init: Collection[Variable], options: Options, seed: int) -> Initialisation:
    """Decide how to start. ``init`` holds the variables that `solve` was given."""
    model, comm = point.model, point.model.comm
    unset = dict.fromkeys(v for v in model.variables if v not in init and v.init is None and model.terms_of[v])
    ordered = options.order is not None or options.blocks is not None
    if model.nonlinear:
        moved = tuple(variable for variable in unset if variable in point.shared.get("drawn", ()))
        return Initialisation(point, seed, options, tuple(v for v in unset if v not in moved), (), moved)
    values = point.values | {v: np.zeros_like(point.values[v]) for v in unset if v in model.cofactors}
    # Zero is a real start for a correction to a known factor, but says nothing where it makes the factor vanish.
    blank = {v for v in in_zero_factors(model, values) if not comm.any(values[v].any())}
    given = model.cofactors.keys() - blank
    free = set(unset) - given
    if (options.accelerate or unset) and not ordered:
        free |= {variable for variable in blank if model.cofactors[variable] & given}
    fitted = bool(given and free) and not ordered
    open_terms = [term for term in model.smooth if any(v in free and v in unset for v in term.form.variables)]
    if ordered:
        open_terms = [term for term in open_terms if term.form.variables.isdisjoint(given)]
    spectral = any(fits_moduli(term) and _is_homogeneous(term, free, point) for term in open_terms)
    redescending = [term for term in open_terms if options.accelerate and comm.all(is_redescending(term))]
    if not (fitted or spectral or redescending):
        free = set()
    in_order = tuple(variable for variable in model.variables if variable in free)
    drawn = tuple(variable for variable in unset if variable in blank)
    return Initialisation(
        point, seed, Options(noise=options.noise), tuple(unset), in_order, drawn, fitted, spectral, tuple(redescending)
    )


def _is_homogeneous(term: SmoothTerm, free: set[Variable], point: Point) -> bool:
    """Whether the argument is linear in the free variables, as far as its offset and its products show."""
    form = term.form
    linear = all(free.isdisjoint(p.left.variables) or free.isdisjoint(p.right.variables) for p in form.products())
    return linear and not point.model.comm.any(form.offset is not None and form.offset.any())


def _take_best(point: Point, candidates: Iterable[dict[Variable, Array]]) -> None:
    """Move to the lowest of the candidates, unless the point is lower than them all."""
    for values in candidates:
        kept, before = {variable: point.values[variable].copy() for variable in values}, point.value
        known, better = {state: state.value for state in point.states.values()}, False
        try:
            point.assign(values)
            better = -math.inf < point.value <= before
        finally:
            if not better:
                point.assign(kept)
                for state, value in known.items():
                    state.forget(value)


def _some(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN] + ["…"] * (len(names) > _SHOWN))
