"""mmops imports this module by itself, through the entry point in pyproject.toml."""

import numpy as np
import sympy
from example_operators import Mirror

import mmops as mm


@mm.register("example_root")
class Root(mm.SmoothPenalty):
    """Quadratic near zero, and growing as the square root far from it."""

    scale: float = 1.0

    def formula(self, t):
        return (1 + (t / self.scale) ** 2) ** sympy.Rational(1, 4) - 1


@mm.register("example_grid")
class Grid(mm.ProxPenalty):
    """The constraint that each entry is a multiple of ``spacing``."""

    spacing: float = 1.0
    separable = True

    def value(self, x):
        return 0.0 if np.allclose(x, self.prox(x, 1.0), rtol=1e-12, atol=1e-12 * self.spacing) else np.inf

    def prox(self, v, step):
        return self.spacing * np.round(v / self.spacing)


@mm.register_operator(Mirror)
def mirror_facts(mirror):
    return mm.OperatorFacts(unitary=True)
