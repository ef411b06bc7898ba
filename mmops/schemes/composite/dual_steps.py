"""The dual step of a splitting for one term g(L x + b): ũ = the prox of σ g* at u + σ (L z + b)."""

from abc import ABC, abstractmethod

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.kernels.fused import Pass
from mmops.kernels.primal_dual import Passes
from mmops.schemes.composite.dual_terms import DualTerm
from mmops.schemes.safeguard import Scale
from mmops.tuning import NORM_SCALE

_RELAX = Pass("u new keep relax", "u = keep * u + relax * new")


class Dual:
    """The dual ``u``, in multiples of ``unit``, and its primal weight ω.

    σ is ω over ``rows``, which repeats from band to band if it is shorter than u. The term adds ω ``columns`` to the
    primal metric, where Lᴴ Diag(1 / rows) L ⪯ Diag(columns) in the resolvent's basis.
    """

    def __init__(self, u: Array, rows: Weights, columns: Weights, unit: float = 1.0) -> None:
        self.u, self.rows, self.columns, self.unit = u, rows, columns, unit
        self.weight, self.norm_scale = 1.0, Scale(NORM_SCALE)


class OperatorDual(Dual, ABC):
    """That of a term whose operator is no stencil. After `evaluate`, ``image`` is L z plus a constant."""

    image: Array

    def __init__(self, term: DualTerm, u: Array, rows: Weights, columns: Weights) -> None:
        super().__init__(u, rows, columns)
        self.term, self.local, self.cost = term, term.local, 2 * term.linear.cost + 2 * term.function.cost + 2e4

    @abstractmethod
    def set_step(self) -> None:
        """Derive σ from the weight."""

    @abstractmethod
    def step(self, z: Array, relax: float) -> None:
        """Move u by ``relax`` times ũ − u."""

    @abstractmethod
    def evaluate(self, z: Array) -> tuple[float, float]:
        """g at z, and its Fenchel–Young gap with u. The last step must not have been relaxed."""


class ProxDual(OperatorDual):
    """Any g, by its prox."""

    def __init__(self, term: DualTerm, rows: Weights, columns: Weights) -> None:
        super().__init__(term, term.new(), rows, columns)
        self.image, self._new = term.new(), term.new()

    def set_step(self) -> None:
        self._metric = self.rows / self.weight

    def step(self, z: Array, relax: float) -> None:
        self.term.dual_step(self.u, self.term.argument(z, self.image), self._metric, self._new)
        _RELAX(self.local.compiled, as_real(self.u), as_real(self._new), 1 - relax, relax)

    def evaluate(self, z: Array) -> tuple[float, float]:
        value = self.term.value_near(self.term.argument(z, self.image))
        return value, value - self.term.minorant(self.u, self.image)


class NormDual(OperatorDual):
    """A sum of norms, in one pass. ``passes`` holds it with the identity for its stencil, and a weight of one."""

    def __init__(self, term: DualTerm, rows: Weights, columns: Weights, passes: Passes) -> None:
        super().__init__(term, passes.duals[0], rows, columns)
        self.passes, self.image = passes, passes.z
        self._step, self._evaluation, self._relax = passes.pdhg(False), passes.evaluation(False), 1.0

    def set_step(self) -> None:
        rows = np.asarray(self.rows)[: self.passes.layout.size] if np.ndim(self.rows) else self.rows
        self.passes.set_steps(1.0, [self.weight / rows])

    def step(self, z: Array, relax: float) -> None:
        if relax != self._relax:
            self._relax = relax
            self._step.bind({"keep": 1 - relax, "relax": relax})
        self.term.call(self.term.linear.apply, z, self.image, False)
        self._step(self.local.compiled)

    def evaluate(self, z: Array) -> tuple[float, float]:
        self.term.call(self.term.linear.apply, z, self.image, False)
        values, gap = self.passes.values_and_gap(self._evaluation(self.local.compiled))
        return values[0], gap
