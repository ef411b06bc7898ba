"""Nonsmooth penalties and constraints, their proxes, and the fusion of several into one."""

from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.constraints import at_most_k, box, l1_ball, l2_ball, nonnegative, simplex
from mmops.penalties.prox.sparsity import l0, l1, l21, log_sum, mcp, nuclear, power, scad

__all__ = [
    "ProxPenalty",
    "at_most_k",
    "box",
    "l0",
    "l1",
    "l1_ball",
    "l2_ball",
    "l21",
    "log_sum",
    "mcp",
    "nonnegative",
    "nuclear",
    "power",
    "scad",
    "simplex",
]
