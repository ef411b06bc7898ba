"""Plug-and-play ADMM, written with the public interface alone.

Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction".
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mmops import tuning
from mmops.arrays import Array, as_finite, inner, is_complex
from mmops.errors import ModelError
from mmops.modelling.symbols import Parameter, Variable
from mmops.modelling.terms import Objective
from mmops.modelling.transforms import diff
from mmops.penalties.smooth import least_squares
from mmops.problem import Problem
from mmops.solving.result import Result
from mmops.solving.settings import is_positive


def plug_and_play(
    objective: Objective,
    x: Variable,
    denoiser: Callable[[Array, float], Any],
    strengths: Iterable[float],
    *,
    noise: float | None = None,
    **keywords: Any,
) -> Array:
    """Alternate solves of the data step with a denoiser, and return the last denoised array.

    **It carries no guarantee.** A denoiser need not belong to any objective, and the iterates need not converge.

    For each strength σ in turn, with ρ = (noise / σ)², it takes one step of ADMM:

    1. x = argmin objective(x) + ρ ‖x − z + u/ρ‖² / 2
    2. z = denoiser(x + u/ρ, σ)
    3. u = u + ρ (x − z)

    If ``denoiser(v, σ)`` is the prox of σ² R, a fixed point minimises objective + noise² R.

    Parameters
    ----------
    objective
        The fit to the data, with any constraints and other terms.
    x
        The variable to denoise. Its ``init`` is the first z. Without one, that is a smooth fit to the data.
    denoiser
        Takes an array shaped like ``x`` and a strength, and returns such an array.
    strengths
        For each step, the standard deviation of the noise to remove, in the units of ``x``. Let them fall from a
        fifth of the range of ``x`` to the data's noise level.
    noise
        1 for a negative log likelihood, or the data's noise level for a plain `least_squares`. The default is 1, unless
        the objective is then too flat for these steps to fit the data. The last ρ is then set by its curvature.
    **keywords
        As for `Problem.solve`, for each data step.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> def shrink(v, strength):
    ...     return np.sign(v) * np.maximum(np.abs(v) - strength**2, 0)
    >>> x = mm.Variable(2)
    >>> mm.plug_and_play(mm.least_squares(x - [3.0, 0.5]), x, shrink, [1.0] * 30).round(4)
    array([2., 0.])
    """
    objective = objective.objective if isinstance(objective, Problem) else objective
    if not isinstance(x, Variable) or x not in Problem(objective).variables:
        raise ModelError(f"plug_and_play denoises one of the objective's variables, and {x!r} is not one.")
    if not callable(denoiser):
        raise ModelError(f"The denoiser must be a function of an array and a strength, not {denoiser!r}.")
    levels = as_finite(list(strengths) if isinstance(strengths, Iterable) else strengths, "strengths")
    if levels.ndim != 1 or not levels.size or is_complex(levels.dtype) or levels.min() <= 0:
        raise ModelError("strengths must list one positive number for each step, as np.geomspace(0.2, 0.02, 12) does.")
    if noise is not None and not is_positive(noise):
        raise ModelError(f"noise must be a positive number, not {noise!r}.")
    init, keywords = keywords.pop("init", None), {"progress": False, **keywords}
    start = init[x] if isinstance(init, Result) else (init or {}).get(x, x.init)
    dual = np.zeros(x.shape, x.dtype)
    centre, coupling = Parameter(dual, name="denoised"), Parameter(1.0, name="coupling")
    problem, result = Problem(objective + coupling * least_squares(x - centre)), init

    def data_step(near: Array, weight: float, init: Any) -> Result:
        centre.value, coupling.value = near, weight
        return problem.solve(init=init, **keywords)

    variance = _variance(x, data_step, levels.astype(float), init) if noise is None else float(noise) ** 2
    if start is None:
        # A denoiser is slow to fill gaps in the data, and this fills them with a smooth surface.
        ridge = sum(least_squares(diff(x, axis=k)) for k in range(x.ndim) if x.shape[k] > 1) + 1e-4 * least_squares(x)
        with warnings.catch_warnings(action="ignore"):
            smooth = Problem(objective + variance / float(levels[0]) ** 2 * ridge)
            start = (result := smooth.solve(init=init, max_iter=tuning.SMOOTH_START_STEPS, progress=False))[x]
    z = Variable(x.shape, dtype=x.dtype, init=start).init
    for step, strength in enumerate(levels.tolist()):
        weight = variance / strength**2
        result = data_step(z - dual / weight, weight, result)
        fitted = result[x]
        z = _checked(denoiser(np.asarray(fitted + dual / weight), strength), x, step)
        dual = dual + weight * (fitted - z)
    return np.asarray(z)


def _variance(x: Variable, data_step: Callable[..., Result], levels: Array, init: Any) -> float:
    """The default noise², from the objective's curvature h between two short steps down from zero."""
    weight = 1 / levels.min() ** 2
    first = data_step(np.zeros(x.shape, x.dtype), weight, init)
    second = data_step(first[x], weight, first)
    move = second[x] - first[x]
    # Each step ends where the objective's slope is −weight times that step. Their difference is the secant.
    change = weight * (first[x] - move)
    curvature = inner(change, move) / (inner(move, move) or np.inf)
    if not 0 < curvature * float(levels @ levels) < tuning.LEAST_DATA_PROGRESS:
        return 1.0
    return float(tuning.LAST_COUPLING * curvature * levels.min() ** 2)


def _checked(denoised: Any, x: Variable, step: int) -> Array:
    what = f"The denoiser's result at step {step + 1}"
    array = as_finite(denoised.detach() if hasattr(denoised, "requires_grad") else denoised, what)
    if array.squeeze().shape != np.broadcast_to(0, x.shape).squeeze().shape:
        raise ModelError(f"{what} has shape {array.shape}, where {x.shape} is needed.")
    if is_complex(array.dtype) and not is_complex(x.dtype):
        raise ModelError(f"{what} is complex, but {x!r} is real.")
    return array.astype(x.dtype).reshape(x.shape)
