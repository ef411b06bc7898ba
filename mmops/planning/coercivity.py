"""Whether the objective grows in every direction, so that a minimiser exists.

If each term is bounded below, then each is bounded above on a sublevel set of their sum. There the argument of a
coercive penalty is bounded. The objective is coercive if that, with the variables' own bounds, leaves no entry free.
"""

import copy
import dataclasses
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array, is_complex, length
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.modelling.folding import FOLDED
from mmops.modelling.forms import Form
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.facts.probes import probe
from mmops.operators.primitives.matrix import matrix
from mmops.penalties.derived import Rotated
from mmops.penalties.evaluators import ProxEvaluator
from mmops.planning.rank import Rows, full_column_rank


class Coercivity(NamedTuple):
    """With no ``evidence``: the variables that may be ``free``, and the terms that may fall without bound."""

    evidence: Evidence | None
    free: list[Variable]
    falling: list[str]


@dataclass(frozen=True, eq=False)
class _Term:
    """``grows`` masks the entries of the argument in which the penalty is coercive; ``confines``, a bounded domain."""

    label: str
    form: Form
    grows: Fact[Any]
    confines: Any
    quadratic: bool
    convex: Fact[bool] | None
    bounded_below: Fact[bool] | None
    # The gradient of a linear penalty.
    slope: Array | None = None


def coercivity(model: Model, thorough: bool = True) -> Coercivity:
    """Unless ``thorough``, no operator is applied, and variables that only that could settle are not listed."""
    model = model.unpooled or model
    terms, search = list(_terms(model)), _Search(model, thorough)
    falling = [term for term in terms if not _holds(term.bounded_below)]
    facts = [term.bounded_below for term in terms if _holds(term.bounded_below)]
    if falling:
        # Any term is bounded below on a bounded domain. A convex one falls at most linearly, slower than a square.
        search.run(dataclasses.replace(term, grows=Fact(term.confines, term.grows.evidence)) for term in terms)
        falling = [term for term in falling if not search.bounds(term.form)]
        if falling and all(_holds(term.convex) and term.form.affine for term in falling):
            search.run(term for term in terms if term.quadratic and term.form.affine)
            facts += [term.convex for term in falling]
            falling = [term for term in falling if not search.bounds(term.form)]
        if falling and thorough and model.comm.size == 1 and all(map(search.rises_from_bounds, falling)):
            for term in falling:
                search.strike_sloped(term)
            falling = []
    search.run(terms)
    if not thorough and model.comm.any(search.free):
        return Coercivity(None, [], [term.label for term in falling])
    products = bool(model.cofactors) and not model.nonlinear
    if search.free and products and model.comm.size == 1:
        sums = [summed for term in search.terms if (summed := search.row_sum(term))]
        if sums:
            search.run(sums)
    free = set(search.free) if not (search.free and products) else search.free_at_trial_factors()
    comm, weakest = model.comm, min([search.evidence, *(fact.evidence for fact in facts if fact)])
    left = [variable for variable in model.variables if comm.any(variable in free)]
    weakest = Evidence(-int(comm.max(-float(weakest))))
    return Coercivity(None if comm.any(left or falling) else weakest, left, [term.label for term in falling])


def _holds(fact: Fact[bool] | None) -> bool:
    return fact is not None and fact.value


def _terms(model: Model) -> Iterator[_Term]:
    for variable, function in model.separable.items():
        linear = build.identity(variable.size, model.dtype(variable))
        if isinstance(function, Rotated):
            linear, function = function.linear, function.inner
        form = Form(linear.rows, linear.output_dtype, ((linear, variable),))
        yield _nonsmooth(" + ".join(model.separable_labels[variable]), form, function)
    for composite in model.composite:
        yield _nonsmooth(composite.label, composite.form, composite.function)
    for term in model.smooth:
        traits, grows = term.function.traits, _smooth_growth(term)
        below = traits.coercive if _holds(traits.coercive) and not _holds(traits.nonnegative) else traits.nonnegative
        yield _Term(term.label, term.form, grows, False, traits.quadratic, traits.convex, below, _slope(term))


def _slope(term: SmoothTerm) -> Array | None:
    hessian = None if _holds(term.function.traits.nonnegative) else term.function.hessian()
    if hessian is None or np.any(hessian[0]) or not term.form.affine or term.form.cofactors(term.form.variables):
        return None
    zeros, slope = np.zeros((2, term.form.size), term.form.dtype)
    term.function.gradient(zeros, slope)
    return np.asarray(slope)


def _nonsmooth(label: str, form: Form, function: ProxEvaluator) -> _Term:
    # A user's class asserts what it says of itself, as a user's operator does.
    stated = (Evidence.ASSERTED if fact is None else fact.evidence for fact in (function.convex, function.nonnegative))
    confines = np.isfinite(function.lower) & np.isfinite(function.upper)
    confines = confines | (function.coercive and getattr(function, "indicator", False))
    grows = Fact(confines | function.coercive_entries(), min(function.evidence, *stated))
    return _Term(label, form, grows, confines, False, function.convex, function.nonnegative)


def _smooth_growth(term: SmoothTerm) -> Fact[Any]:
    layout, fact = term.layout, term.function.traits.coercive
    if _holds(fact) or term.penalty is FOLDED or layout.weights is None or layout.weights.all():
        return fact or Fact(False)
    penalty: Any = term.penalty
    try:
        unweighted = penalty._bind(dataclasses.replace(layout, weights=None, compiled=False))
    except ModelError:  # A field is missing where the weights are zero.
        return Fact(False)
    if not _holds(fact := unweighted.traits.coercive):
        return Fact(False)
    live = (layout.weights > 0).reshape([1 if k == layout.axis else n for k, n in enumerate(layout.shape)])
    return Fact(np.broadcast_to(live, layout.shape).ravel(), fact.evidence)


def _innermost(term: _Term) -> _Term:
    """The term on the argument of any injective maps around an inner sum, which is bounded if their image is."""
    while len(term.form.parts) == 1 and np.all(term.grows.value):
        linear, source = term.form.parts[0]
        if not isinstance(source, Form) or (gain := linear.least_gain()) is None:
            break
        term = dataclasses.replace(term, form=source, grows=Fact(True, min(term.grows.evidence, gain.evidence)))
    return term


class _Search:
    """Holds, for each variable, the entries that are not yet shown to be bounded, and strikes them off."""

    def __init__(self, model: Model, thorough: bool) -> None:
        self.model, self.thorough, self.evidence = model, thorough, Evidence.PROVEN
        self.free = {variable: np.ones(variable.size, bool) for variable in model.variables}
        self.terms: list[_Term] = []
        # The values at which factors of products are held. A product with no such factor tells nothing.
        self.values: dict[Variable, Array] = {}

    def bounds(self, form: Form) -> bool:
        return self.free.keys().isdisjoint(form.variables)

    def rises_from_bounds(self, term: _Term) -> bool:
        """Whether the term is linear, and each free entry has a bound on the side towards which it falls."""
        if term.slope is None:
            return False
        for variable, c in self._coefficients(term).items():
            function = self.model.separable.get(variable)
            ends = np.where(c.real > 0, function.lower, function.upper) if function else np.inf
            if (self.free[variable] & (c != 0) & ~np.isfinite(ends)).any():
                return False
        return True

    def strike_sloped(self, term: _Term) -> None:
        """For a term that `rises_from_bounds`, where no other term falls."""
        for variable, c in self._coefficients(term).items():
            self._strike(variable, c != 0, Evidence.ESTIMATED if term.form.opaque else Evidence.PROVEN)

    def _coefficients(self, term: _Term) -> dict[Variable, Array]:
        assert term.slope is not None
        rows = self._rows(term)
        return {variable: linear.adjoint(term.slope) for variable, linear in rows.maps.items()} if rows else {}

    def run(self, terms: Iterable[_Term]) -> None:
        """Take in more terms. The tests that apply no operator go first, and the strongest evidence."""
        self.terms += [_innermost(term) for term in terms if np.any(term.grows.value)]
        self.terms.sort(key=lambda term: -term.grows.evidence)
        self._propagate(by_rank=False)
        # Across processes an application is a collective call, and a rank is no local matter.
        if self.free and self.thorough and self.model.comm.size == 1:
            for term in self.terms:
                self._by_sign(term)
            self._propagate(by_rank=True)
            for variables, linked in self._components():
                if len(variables) > 1 and self._by_rank(variables, linked):
                    self._propagate(by_rank=False)

    def row_sum(self, term: _Term) -> _Term | None:
        """The sum of a product's rows, if it is linear in the free factor whatever the other is.

        So it is for a blur whose kernel has a fixed sum. That is tested at two values of the other factor.
        """
        form, model = term.form, self.model
        others = form.cofactors(form.variables.intersection(self.free))
        if not others or not self.free.keys().isdisjoint(others) or is_complex(form.dtype):
            return None
        ones, sums, trial = np.ones(form.size, form.dtype) * term.grows.value, [], copy.copy(self)
        for share in (0, 1):
            trial.values = {
                v: share * probe(v.size, model.dtype(v), k) for k, v in enumerate(model.names) if v in others
            }
            rows = trial._rows(term)
            sums.append({v: linear.adjoint(ones) for v, linear in rows.maps.items()} if rows else {})
        first, second = sums
        if not all(
            c.dtype == form.dtype and length(second[v] - c) < 1e3 * model.eps * length(c) for v, c in first.items()
        ):
            return None
        parts = tuple((matrix(c[None], form.dtype, False), variable) for variable, c in first.items())
        return dataclasses.replace(term, form=Form(1, form.dtype, parts), grows=Fact(True, Evidence.ESTIMATED))

    def free_at_trial_factors(self) -> set[Variable]:
        """A product is linear in one factor. Search again with the others at a few extreme points of their sets."""
        model, free = self.model, set[Variable]()
        sets = {v: f for v in model.cofactors if (f := model.separable.get(v)) and f.constrains and f.coercive}
        sets = {variable: function for variable, function in sets.items() if variable not in self.free}
        if not sets or model.comm.size > 1:
            return set(self.free)
        for slope in (0.0, 1e3, -1e3):
            trial = copy.copy(self)
            trial.free = {variable: mask.copy() for variable, mask in self.free.items()}
            trial.values = {v: (slope * np.arange(1, v.size + 1)).astype(model.dtype(v)) for v in sets}
            for variable, function in sets.items():
                function.project(trial.values[variable])
            trial.run([])
            if (free := free | set(trial.free)) == set(self.free):
                break
        self.evidence = Evidence.ESTIMATED
        return free

    def _strike(self, variable: Variable, entries: Any, *evidence: Evidence) -> None:
        mask = self.free[variable]
        if mask[entries].any():
            mask[entries], self.evidence = False, min(self.evidence, *evidence)
            if not mask.any():
                del self.free[variable]

    def _rows(self, term: _Term) -> Rows | None:
        """The term's argument as a linear map of the free variables, if it is one."""
        variables = frozenset(variable for variable in term.form.variables if variable in self.free)
        if not variables or not term.form.cofactors(variables) <= self.values.keys():
            return None
        form, maps = term.form, {}
        if all(isinstance(source, Variable) for _, source in form.parts):
            maps = {source: linear for linear, source in form.parts if isinstance(source, Variable)}
        for variable in variables - maps.keys():
            linear = form.jacobian(frozenset([variable]), lambda linear, _: linear, self.values)
            assert linear is not None
            maps[variable] = linear
        live = None if np.all(term.grows.value) else term.grows.value
        return Rows({variable: linear for variable, linear in maps.items() if variable in variables}, live)

    def _propagate(self, by_rank: bool) -> None:
        """Test each variable against the terms in which it alone is free, until none more is bounded."""
        terms_of, unknown = defaultdict(list), dict.fromkeys(self.terms, 0)
        for term in self.terms:
            for variable in term.form.variables & self.free.keys():
                terms_of[variable].append(term)
                unknown[term] += 1
        queue = deque(self.free)
        while queue:
            if (variable := queue.popleft()) not in self.free:
                continue
            alone = [term for term in terms_of[variable] if unknown[term] == 1]
            for term in alone:
                self._by_structure(term)
            if variable not in self.free or (by_rank and self._by_rank([variable], alone)):
                for term in terms_of[variable]:
                    unknown[term] -= 1
                    queue.extend(term.form.variables if unknown[term] == 1 else ())

    def _by_structure(self, term: _Term) -> None:
        if (rows := self._rows(term)) is None:
            return
        ((variable, linear),) = rows.maps.items()
        if (chosen := linear.selection()) is not None:
            seen = np.broadcast_to((np.asarray(chosen.scale) != 0) & term.grows.value, linear.rows)
            self._strike(variable, seen if chosen.index is None else chosen.index[seen], term.grows.evidence)
        elif rows.live is None and (gain := linear.least_gain()) is not None:
            self._strike(variable, slice(None), term.grows.evidence, gain.evidence)

    def _by_sign(self, term: _Term) -> None:
        """The sum ⟨c, x⟩ of the rows is bounded. If each cⱼxⱼ is bounded on the same side, each is on both."""
        functions = {v: self.model.separable.get(v) for v in term.form.variables if v in self.free}
        sides = {v: 1.0 * np.isfinite(f.lower) - np.isfinite(f.upper) for v, f in functions.items() if f}
        if not all(np.any(sides.get(variable, 0)) for variable in functions):
            return
        if is_complex(term.form.dtype) or (rows := self._rows(term)) is None:
            return
        ones = np.ones(term.form.size, term.form.dtype) * term.grows.value
        sums = {variable: linear.adjoint(ones) for variable, linear in rows.maps.items()}
        sign = np.sign(sum(np.sum((sides[v] * c)[self.free[v]]) for v, c in sums.items()))
        seen, evidence = {}, term.grows.evidence
        for variable, linear in rows.maps.items():
            c, norm, signed = sums[variable], linear.norm(), linear.nonnegative()
            noise = 1000 * self.model.eps * max(np.abs(c).max(), norm.value if norm else 0.0)
            seen[variable] = sign * sides[variable] * c > noise
            if (self.free[variable] & ~seen[variable] & (c != 0)).any():
                if not (signed and np.all(sign * sides[variable] > 0)):
                    return
                evidence = min(evidence, signed.evidence)
            evidence = Evidence.ESTIMATED if linear.opaque else evidence
        for variable, entries in seen.items():
            self._strike(variable, entries, evidence)

    def _by_rank(self, variables: list[Variable], terms: list[_Term]) -> bool:
        stack = {term: rows for term in terms if (rows := self._rows(term))}
        free = {variable: self.free[variable] for variable in variables if variable in self.free}
        if not stack or (evidence := full_column_rank(list(stack.values()), free, self.model.eps)) is None:
            return False
        for variable in free:
            self._strike(variable, slice(None), evidence, *(term.grows.evidence for term in stack))
        return True

    def _components(self) -> list[tuple[list[Variable], list[_Term]]]:
        """The free variables in the groups that linear terms link, each with those terms."""
        group_of = {variable: [variable] for variable in self.free}
        linear = {term: list(rows.maps) for term in self.terms if (rows := self._rows(term))}
        for variables in linear.values():
            for variable in variables[1:]:
                small, large = sorted((group_of[variable], group_of[variables[0]]), key=len)
                if small is not large:
                    large += small
                    group_of.update(dict.fromkeys(small, large))
        found: dict[int, tuple[list[Variable], list[_Term]]] = {}
        for variable, group in group_of.items():
            found.setdefault(id(group), ([], []))[0].append(variable)
        for term, variables in linear.items():
            found[id(group_of[variables[0]])][1].append(term)
        return list(found.values())
