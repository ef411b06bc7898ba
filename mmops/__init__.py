"""Majorize-minimize modelling for large inverse problems.

The public interface is ``__all__``. The subpackages are internal and may change in any release.
"""

import importlib as _importlib
import typing as _typing

from mmops.errors import ConvergenceWarning, ModelError, SolveError
from mmops.modelling import numpy_functions as _numpy_functions  # noqa: F401
from mmops.modelling.arranging import concatenate, stack
from mmops.modelling.expressions import Expression
from mmops.modelling.functions import apply, combine, convolve
from mmops.modelling.nonlinear import Nonlinear, abs2, arctan, cos, entrywise, exp, log, sin, sqrt, tanh
from mmops.modelling.symbols import Parameter, Variable
from mmops.modelling.terms import Objective
from mmops.modelling.transforms import diff, wavelet
from mmops.modelling.variation import total_variation
from mmops.operators.facts.declared import OperatorFacts, assume, register_operator
from mmops.operators.reading.patches import defer_to as _defer_to
from mmops.penalties.base import register
from mmops.penalties.prox import (
    ProxPenalty,
    at_most_k,
    at_most_k_each,
    at_most_rank,
    box,
    equal,
    hinge,
    l0,
    l1,
    l1_ball,
    l2_ball,
    l2_norm,
    l21,
    log_sum,
    max_norm,
    mcp,
    nonnegative,
    nuclear,
    power,
    quantile,
    scad,
    simplex,
)
from mmops.penalties.smooth import (
    SmoothPenalty,
    cauchy,
    distance_to_box,
    fair,
    geman_mcclure,
    huber,
    hyperbolic,
    least_squares,
    linear,
    log_cosh,
    logistic,
    modulus_fit,
    multinomial,
    poisson,
    quadratic,
    smooth_lp,
    soot,
    squared_hinge,
    tukey,
    welsch,
)
from mmops.plugins import registered

if _typing.TYPE_CHECKING:
    from mmops import testing
    from mmops.convergence.contraction import Rates, rates
    from mmops.denoisers import plug_and_play
    from mmops.planning.plan import Plan
    from mmops.problem import Problem
    from mmops.sensitivity.local import Sensitivity
    from mmops.solving.path import Path
    from mmops.solving.report import Report
    from mmops.solving.result import Result, Status, load
    from mmops.stream import Stream
    from mmops.torch_layers import torch_layer

# Declaring a model needs none of these, so each loads when it is first asked for.
_HOMES = {
    "Rates": "mmops.convergence.contraction",
    "rates": "mmops.convergence.contraction",
    "plug_and_play": "mmops.denoisers",
    "torch_layer": "mmops.torch_layers",
    "Plan": "mmops.planning.plan",
    "Problem": "mmops.problem",
    "Sensitivity": "mmops.sensitivity.local",
    "Path": "mmops.solving.path",
    "Report": "mmops.solving.report",
    "Result": "mmops.solving.result",
    "Status": "mmops.solving.result",
    "load": "mmops.solving.result",
    "Stream": "mmops.stream",
    "testing": "mmops.testing",
}

__version__ = "0.1.0"


__all__ = [
    "ConvergenceWarning",
    "Expression",
    "ModelError",
    "Nonlinear",
    "Objective",
    "OperatorFacts",
    "Parameter",
    "Path",
    "Plan",
    "Problem",
    "ProxPenalty",
    "Rates",
    "Report",
    "Result",
    "Sensitivity",
    "SmoothPenalty",
    "SolveError",
    "Status",
    "Stream",
    "Variable",
    "abs2",
    "apply",
    "arctan",
    "assume",
    "at_most_k",
    "at_most_k_each",
    "at_most_rank",
    "box",
    "cauchy",
    "combine",
    "concatenate",
    "convolve",
    "cos",
    "diff",
    "distance_to_box",
    "entrywise",
    "equal",
    "exp",
    "fair",
    "geman_mcclure",
    "hinge",
    "huber",
    "hyperbolic",
    "l0",
    "l1",
    "l1_ball",
    "l2_ball",
    "l2_norm",
    "l21",
    "least_squares",
    "linear",
    "load",
    "log",
    "log_cosh",
    "log_sum",
    "logistic",
    "max_norm",
    "mcp",
    "modulus_fit",
    "multinomial",
    "nonnegative",
    "nuclear",
    "plug_and_play",
    "poisson",
    "power",
    "quadratic",
    "quantile",
    "rates",
    "register",
    "register_operator",
    "registered",
    "scad",
    "simplex",
    "sin",
    "smooth_lp",
    "soot",
    "sqrt",
    "squared_hinge",
    "stack",
    "tanh",
    "testing",
    "torch_layer",
    "total_variation",
    "tukey",
    "wavelet",
    "welsch",
]

# Lets `Op @ expression` reach the expression, and changes nothing else in other libraries.
_defer_to(Expression, Objective)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not _typing.TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'mmops' has no attribute {name!r}")
        home = _importlib.import_module(_HOMES[name])
        globals()[name] = home if name == "testing" else getattr(home, name)
        return globals()[name]
