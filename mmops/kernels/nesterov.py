"""Nesterov's sequence, from which every accelerated method takes its momentum."""

import math


def next_term(t: float) -> float:
    """t₊ = (1 + √(1 + 4t²))/2, the positive root of t₊² − t₊ = t².

    The sequence starts from t = 1, and the momentum is (t − 1)/t₊. See equations 4.2 and 4.3 of Beck and Teboulle,
    "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse Problems". This is plain Python, which
    numba can also compile into a kernel.
    """
    return (1.0 + math.sqrt(1.0 + 4.0 * t * t)) / 2.0
