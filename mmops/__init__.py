"""Majorize-minimize modelling for large inverse problems.

The public interface is ``__all__``. The subpackages are internal and may change in any release.
"""

from mmops import testing
from mmops.convergence.contraction import Rates, rates
from mmops.errors import ConvergenceWarning, ModelError, SolveError
from mmops.modelling.expressions import Expression, Parameter, Variable
from mmops.modelling.functions import apply, combine, convolve, total_variation
from mmops.modelling.terms import Objective
from mmops.operators.declared import OperatorFacts, assume, register_operator
from mmops.operators.interop import defer_to as _defer_to
from mmops.penalties.base import register
from mmops.penalties.prox import (
    ProxPenalty,
    at_most_k,
    box,
    l0,
    l1,
    l1_ball,
    l2_ball,
    l21,
    log_sum,
    mcp,
    nonnegative,
    nuclear,
    power,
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
    log_cosh,
    logistic,
    modulus_fit,
    poisson,
    quadratic,
    smooth_lp,
    soot,
    squared_hinge,
    tukey,
    welsch,
)
from mmops.planning.plan import Plan
from mmops.plugins import registered
from mmops.problem import Problem
from mmops.solving.path import Path
from mmops.solving.report import Report
from mmops.solving.result import Result, Status
from mmops.solving.saving import load
from mmops.stream import Stream

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Expression",
    "ModelError",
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
    "SmoothPenalty",
    "SolveError",
    "Status",
    "Stream",
    "Variable",
    "apply",
    "assume",
    "at_most_k",
    "box",
    "cauchy",
    "combine",
    "convolve",
    "distance_to_box",
    "fair",
    "geman_mcclure",
    "huber",
    "hyperbolic",
    "l0",
    "l1",
    "l1_ball",
    "l2_ball",
    "l21",
    "least_squares",
    "load",
    "log_cosh",
    "log_sum",
    "logistic",
    "mcp",
    "modulus_fit",
    "nonnegative",
    "nuclear",
    "poisson",
    "power",
    "quadratic",
    "rates",
    "register",
    "register_operator",
    "registered",
    "scad",
    "simplex",
    "smooth_lp",
    "soot",
    "squared_hinge",
    "testing",
    "total_variation",
    "tukey",
    "welsch",
]

# Lets `Op @ expression` reach the expression, and changes nothing else in pylops.
_defer_to(Expression)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
