"""Check a penalty of your own before you rely on it."""

from mmops.errors import ModelError
from mmops.penalties.base import Penalty
from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.checking import check_prox
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.checking import check_smooth

__all__ = ["check_penalty"]


def check_penalty(penalty: Penalty, *, shape: tuple[int, ...] | None = None, seed: int = 0) -> None:
    """Search for a point at which a penalty contradicts itself. Finding none proves nothing.

    For a smooth penalty this compares the gradient with finite differences, the majorant and any claim of
    convexity with the value over many scales, and the compiled loops with NumPy. For a nonsmooth one it looks for
    a point that beats the prox. Each optional method, such as ``conjugate`` or ``entry_prox``, is compared with the
    required ones.

    Parameters
    ----------
    penalty : SmoothPenalty or ProxPenalty
        An instance, with the field values that you mean to use.
    shape : tuple of int, optional
        The shape of the real arguments to try. By default that of the array fields, or a small one.
    seed : int
        Seeds the random points.

    Raises
    ------
    AssertionError
        With the counterexample.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.testing.check_penalty(mm.registered()["huber"](delta=0.5))
    """
    if isinstance(penalty, SmoothPenalty):
        check_smooth(penalty, shape, seed)
    elif isinstance(penalty, ProxPenalty):
        check_prox(penalty, shape, seed)
    else:
        raise ModelError(
            "check_penalty takes an instance of a SmoothPenalty or ProxPenalty subclass, "
            f"not a {type(penalty).__name__}. Pass MyPenalty(...), without calling it on an expression."
        )
