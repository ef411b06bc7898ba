"""Look for counterexamples to a conjugate that a user's class supplies."""

from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array
from mmops.penalties.evaluators import Conjugable

TOLERANCE = 1e-6


def conjugate_fault(
    function: Conjugable, samples: Sequence[tuple[Array, float, Array, float]], rng: np.random.Generator
) -> tuple[str, dict[str, Array]] | None:
    """A message and a counterexample, from samples (x, f(x), a subgradient u at x, the rounding error of u).

    By Fenchel and Young, f*(u) ≥ ⟨u, x⟩ − f(x) for every pair, with equality where u is a subgradient at x.
    """
    points, values = np.array([x for x, *_ in samples]), np.array([value for _, value, *_ in samples])
    for x, value, u, noise in samples:
        near = u.copy()
        function.project_dual(near)
        near *= function.dual_scale(near)
        found, expected = function.conjugate(near), float(u @ x) - value
        if found is None or np.abs(near - u).max() > TOLERANCE * np.abs(u).max() + 10 * noise:
            return "conjugate or dual_bounds excludes u, which is a subgradient at x.", {"x": x, "u": u}
        size = np.abs(u * x).sum() + abs(value) + np.abs(values).min()
        if not abs(found - expected) <= TOLERANCE * size + 10 * noise * np.abs(x).sum() + 1e-12:
            return f"conjugate(u) is {found}, but ⟨u, x⟩ − value(x) is {expected} for a subgradient.", {"x": x, "u": u}
    for _, _, u, _ in samples:
        for trial in (2 * u, -u, u * rng.uniform(0, 3, u.size)):
            reached = points @ trial - values - TOLERANCE * (np.abs(points) @ np.abs(trial) + np.abs(values)) - 1e-12
            if (found := function.conjugate(trial)) is not None and found < reached.max():
                message = f"conjugate(u) is {found}, below ⟨u, x⟩ − value(x). Is it infinite where it should be?"
                return message, {"x": points[reached.argmax()], "u": trial}
    return None
