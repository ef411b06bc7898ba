"""Facts that users state about their own operators."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from mmops.arrays import as_finite, is_complex
from mmops.errors import ModelError
from mmops.foreign import loaded_classes
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.internals import is_overridden
from mmops.operators.reading.interop import is_operator, operator_name, operator_types

Describer = TypeVar("Describer", bound=Callable[[Any], "OperatorFacts"])

_REGISTRY: dict[type, Callable[[Any], "OperatorFacts"]] = {}


@dataclass(frozen=True, kw_only=True, eq=False)
class OperatorFacts:
    """What is known about an operator A. Every fact is optional.

    The plan marks these facts as asserted. A random probe refutes those that are far from true, but it
    cannot prove them.

    Parameters
    ----------
    norm
        An upper bound on the spectral norm: ‖Ax‖ ≤ ``norm`` ‖x‖.
    least_gain
        A positive lower bound: ‖Ax‖ ≥ ``least_gain`` ‖x‖.
    nonnegative
        A is real and has no negative entry.
    isometry
        AᴴA = I.
    unitary
        AᴴA = AAᴴ = I, so a prox passes through A.
    majorant
        A diagonal D with AᴴA ⪯ D, as one nonnegative number for each column.
    approximate_adjoint
        ``rmatvec`` is only near a multiple of Aᴴ, as many back-projectors are. The dot test is waived and the multiple
        is measured. The plan then guarantees no minimum, and no run ends as ``converged``.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.OperatorFacts(norm=2, nonnegative=True).norm
    2.0
    """

    norm: float | None = None
    least_gain: float | None = None
    nonnegative: bool = False
    isometry: bool = False
    unitary: bool = False
    majorant: ArrayLike | None = None
    approximate_adjoint: bool = False

    def __post_init__(self) -> None:
        for name in ("norm", "least_gain"):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                    raise ModelError(f"An operator's {name} must be a positive, finite number, not {value!r}.")
                object.__setattr__(self, name, float(value))
        for name in ("nonnegative", "isometry", "unitary", "approximate_adjoint"):
            if getattr(self, name) not in (True, False):
                raise ModelError(f"An operator's {name} must be True or False, not {getattr(self, name)!r}.")
        if self.approximate_adjoint and (self.isometry or self.unitary):
            raise ModelError("An operator with an approximate adjoint cannot be declared unitary or an isometry.")
        if self.majorant is not None:
            diagonal = as_finite(self.majorant, "An operator's majorant").flatten()
            if is_complex(diagonal.dtype) or (diagonal < 0).any():
                raise ModelError("An operator's majorant must be real and nonnegative.")
            diagonal.flags.writeable = False
            object.__setattr__(self, "majorant", diagonal)


def register_operator(cls: type) -> Callable[[Describer], Describer]:
    """Decorate a function that returns the `OperatorFacts` of any instance of ``cls``.

    Subclasses do not inherit the facts, since they may compute something else.

    Parameters
    ----------
    cls
        A subclass of pylops's or SciPy's ``LinearOperator``.

    Examples
    --------
    >>> import pylops, mmops as mm
    >>> class Gain(pylops.LinearOperator):
    ...     def __init__(self, size, gain):
    ...         self.gain = gain
    ...         super().__init__(shape=(size, size), dtype=float)
    ...
    ...     def _matvec(self, x):
    ...         return self.gain * x
    ...
    ...     _rmatvec = _matvec
    >>> @mm.register_operator(Gain)
    ... def gain_facts(op):
    ...     return mm.OperatorFacts(norm=abs(op.gain), nonnegative=op.gain >= 0)
    """
    if not (isinstance(cls, type) and issubclass(cls, operator_types())):
        raise ModelError(f"register_operator takes a LinearOperator class, not {cls!r}. For one operator, use assume.")

    def register(describe: Describer) -> Describer:
        _REGISTRY[cls] = describe
        return describe

    return register


def assume(operator: Any, **facts: Any) -> Any:
    """Return a pylops operator that acts as ``operator`` does, with facts that the planner will use.

    Parameters
    ----------
    operator
        An operator of pylops, SciPy, SigPy, SCICO or ASTRA. It is not changed.
    **facts
        The fields of `OperatorFacts`.

    Examples
    --------
    >>> import numpy as np, pylops, mmops as mm
    >>> reverse = pylops.FunctionOperator(np.flip, np.flip, 3)
    >>> mm.assume(reverse, unitary=True) @ np.arange(3.0)
    array([2., 1., 0.])
    """
    if not is_operator(operator := adapted(operator)):
        raise ModelError(f"assume takes a pylops operator or a SciPy LinearOperator, not a {type(operator).__name__}.")
    known = [field.name for field in fields(OperatorFacts)]
    if unknown := sorted(facts.keys() - known):
        raise ModelError(f"assume does not know the fact {unknown[0]!r}. It takes {', '.join(known)}.")
    from mmops.operators.reading.subclasses import Assumed

    return Assumed(operator, _fitting(OperatorFacts(**facts), operator))


def is_assumed(operator: Any) -> bool:
    return type(operator) in loaded_classes("mmops.operators.reading.subclasses", "Assumed")


def has_facts(operator: Any) -> bool:
    return (is_assumed(operator) or type(operator) in _REGISTRY) and not is_overridden(operator)


def is_unmatched(operator: Any) -> bool:
    return has_facts(operator) and facts_of(operator).approximate_adjoint


def facts_of(operator: Any) -> OperatorFacts:
    """The facts of an operator that `has_facts`."""
    if is_assumed(operator):
        return operator.facts
    facts = _REGISTRY[type(operator)](operator)
    if not isinstance(facts, OperatorFacts):
        name = type(operator).__name__
        raise ModelError(f"The function registered for {name} must return OperatorFacts, not {type(facts).__name__}.")
    return _fitting(facts, operator)


def _fitting(facts: OperatorFacts, operator: Any) -> OperatorFacts:
    columns, size = operator.shape[1], getattr(facts.majorant, "size", 1)
    if size not in (1, columns):
        raise ModelError(f"The majorant of {operator_name(operator)} has {size} entries for {columns} columns.")
    return facts
