"""Quick probes, made when a term is bound, that a class's methods describe one function."""

from collections.abc import Callable

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner
from mmops.errors import ModelError
from mmops.penalties.evaluators import ProxEvaluator

Prox = Callable[[Array, Weights, Array], float]


def spread_probe(size: int, dtype: np.dtype[np.generic]) -> Array:
    """Entries of both signs whose moduli span four decades."""
    rng, probe = np.random.default_rng(0), np.empty(size, dtype)
    real = as_real(probe)
    real[:] = rng.standard_normal(real.size) * 10 ** rng.uniform(-2, 2, real.size)
    return probe


def require_same_prox(fast: Prox, plain: Prox, probe: Array, name: str, methods: str) -> None:
    """Raise `ModelError` unless the prox that ``methods`` describe is that of ``value`` and ``prox``."""
    tolerance = max(1e-6, 1e3 * float(np.finfo(probe.dtype).eps))
    for v in (probe, -probe):
        mine, theirs = np.empty_like(v), np.empty_like(v)
        value, expected = fast(v, 0.7, mine), plain(v, 0.7, theirs)
        # An entry whose prox has two minimisers, to rounding, may come out either way.
        if not np.count_nonzero(~(np.abs(mine - theirs) <= tolerance * (np.abs(v) + np.abs(theirs)))) <= v.size // 1000:
            fault = "prox"
        elif not abs(value - expected) <= tolerance * (abs(expected) + 1e-3 * np.abs(v).sum()):
            fault = "value"
        else:
            continue
        raise ModelError(
            f"{name}: {methods} and {fault} disagree at a trial point, but they must describe the same function. "
            "Try the class with mm.testing.check_penalty."
        )


def require_matching_prox(function: ProxEvaluator, probe: Array, name: str) -> None:
    """Raise `ModelError` if the prox at a nearby step beats the prox, as it does when ``value`` is another function."""
    for v in (probe, np.abs(probe).astype(probe.dtype), -np.abs(probe).astype(probe.dtype)):
        v, costs = v / np.abs(v).max(initial=1.0) * 3, []
        for step in (1.0, 0.7, 1.4):
            x = np.empty_like(v)
            costs.append(function.prox(v, step, x) + inner(x - v, x - v) / 2)
        if min(costs) < costs[0] - 1e-4 * abs(costs[0]) - 1e-10:
            raise ModelError(
                f"{name} overrides only one of value and prox, and the one that it inherits belongs to another "
                "function. Define both."
            )
