"""An objective in normal form: smooth terms, one exact prox per variable, and what is left."""

import functools
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.kernels.communicator import Communicator
from mmops.modelling.composite import CompositeTerm as CompositeTerm
from mmops.modelling.forms import Form, dependences
from mmops.modelling.lowering import PathCache
from mmops.modelling.symbols import Variable
from mmops.operators.base import epsilon
from mmops.operators.reading.unmatched import Unmatched
from mmops.penalties.base import Layout, Penalty
from mmops.penalties.evaluators import ProxEvaluator, SmoothEvaluator
from mmops.tuning import LARGEST_SMALL_MODEL


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    label: str
    form: Form
    function: SmoothEvaluator
    penalty: Penalty
    layout: Layout


@dataclass(eq=False)
class Model:
    """The lowered objective, with parameters and data at the values that they had when it was made."""

    names: dict[Variable, str]
    precision: np.dtype[Any]
    compiled: bool
    constant: float = 0.0
    smooth: list[SmoothTerm] = field(default_factory=list)
    separable: dict[Variable, ProxEvaluator] = field(default_factory=dict)
    separable_labels: dict[Variable, list[str]] = field(default_factory=dict)
    composite: list[CompositeTerm] = field(default_factory=list)
    # The relative rounding error of the coarsest operator.
    rounding: float = 0.0
    # This process's operators with an approximate adjoint, and whether no process has one.
    unmatched: list[Unmatched] = field(default_factory=list)
    exact_adjoints: bool = True
    # The model before `pooling.pool` stacked its small terms.
    unpooled: "Model | None" = None
    comm: Communicator = field(default_factory=Communicator)
    # The variables and terms of which each process holds a different part.
    scattered: set[Variable | SmoothTerm | CompositeTerm] = field(default_factory=set)
    # For each written term: its label, the term or `Placed` piece that it became, and its share of that one's weight.
    written: list[tuple[str, Any, float]] = field(default_factory=list)
    # By identity, a term or piece that was replaced: itself, its replacement, and its entries there if it has more.
    moved: dict[int, tuple[Any, Any, slice | Array | None]] = field(default_factory=dict)
    # The pieces in each variable's prox, or the one term whose operator has orthogonal rows.
    fused: dict[Variable, list[Any]] = field(default_factory=dict)
    # For each term whose penalty has taken in an entrywise function, the term as it was written.
    folded: dict[SmoothTerm, SmoothTerm] = field(default_factory=dict)
    # The variables that no step moves, such as the point at which a model was linearised.
    held: frozenset[Variable] = frozenset()
    # Set if this is one of the models along a path.
    path: PathCache | None = None

    @property
    def variables(self) -> list[Variable]:
        return list(self.names)

    @property
    def terms(self) -> list[SmoothTerm | CompositeTerm]:
        return [*self.smooth, *self.composite]

    @functools.cached_property
    def is_small(self) -> bool:
        """Whether it is in one process, with few unknowns and few entries in each term."""
        sizes = [sum(variable.size for variable in self.names), *(term.form.size for term in self.terms)]
        return self.comm.size == 1 and max(sizes) < LARGEST_SMALL_MODEL

    @property
    def eps(self) -> float:
        return max(epsilon(self.precision), self.rounding)

    def dtype(self, variable: Variable) -> np.dtype[Any]:
        return np.result_type(self.precision, np.complex64) if variable.dtype.kind == "c" else self.precision

    @functools.cached_property
    def terms_of(self) -> dict[Variable, list[SmoothTerm | CompositeTerm]]:
        found: dict[Variable, list[SmoothTerm | CompositeTerm]] = {variable: [] for variable in self.names}
        for term in self.terms:
            for variable in term.form.variables:
                found[variable].append(term)
        return found

    @functools.cached_property
    def cofactors(self) -> dict[Variable, set[Variable]]:
        """For each variable in a product or a nonlinear function, those on which the derivative in it depends."""
        found: dict[Variable, set[Variable]] = defaultdict(set)
        for term in self.terms:
            for source in term.form.sources():
                for own, other in dependences(source):
                    for variable in own:
                        found[variable] |= other
        return dict(found)

    @functools.cached_property
    def nonlinear(self) -> frozenset[Variable]:
        """The variables of the terms whose arguments are nonlinear."""
        return frozenset[Variable]().union(*(term.form.variables for term in self.terms if term.form.nonlinear))

    @functools.cached_property
    def measured(self) -> list[SmoothTerm]:
        """The terms that have no majorant, so that their curvature is measured."""
        return [term for term in self.smooth if term.function.traits.measured]
