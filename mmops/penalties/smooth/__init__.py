"""Smooth penalties: the base class, the derivation from a formula, and the catalogue."""

from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.convex import fair, huber, hyperbolic, least_squares, log_cosh
from mmops.penalties.smooth.fits import distance_to_box, logistic, modulus_fit, poisson, squared_hinge
from mmops.penalties.smooth.linear_form import linear
from mmops.penalties.smooth.nonconvex import cauchy, geman_mcclure, smooth_lp, tukey, welsch
from mmops.penalties.smooth.norm_ratio import soot
from mmops.penalties.smooth.quadratic_form import quadratic
from mmops.penalties.smooth.softmax import multinomial

__all__ = [
    "SmoothPenalty",
    "cauchy",
    "distance_to_box",
    "fair",
    "geman_mcclure",
    "huber",
    "hyperbolic",
    "least_squares",
    "linear",
    "log_cosh",
    "logistic",
    "modulus_fit",
    "multinomial",
    "poisson",
    "quadratic",
    "smooth_lp",
    "soot",
    "squared_hinge",
    "tukey",
    "welsch",
]
