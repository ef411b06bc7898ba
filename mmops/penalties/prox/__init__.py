"""Nonsmooth penalties and constraints, their proxes, and the fusion of several into one."""

from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.constraints import box, equal, l1_ball, l2_ball, nonnegative, simplex
from mmops.penalties.prox.counts import at_most_k, at_most_k_each, at_most_rank
from mmops.penalties.prox.losses import hinge, l2_norm, max_norm, quantile
from mmops.penalties.prox.sparsity import l0, l1, l21, log_sum, mcp, nuclear, power, scad

__all__ = [
    "ProxPenalty",
    "at_most_k",
    "at_most_k_each",
    "at_most_rank",
    "box",
    "equal",
    "hinge",
    "l0",
    "l1",
    "l1_ball",
    "l2_ball",
    "l2_norm",
    "l21",
    "log_sum",
    "max_norm",
    "mcp",
    "nonnegative",
    "nuclear",
    "power",
    "quantile",
    "scad",
    "simplex",
]
