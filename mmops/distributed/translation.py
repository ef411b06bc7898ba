"""Translate pylops-mpi's operators to local ones. Everything assumed of their attributes is here."""

import dataclasses
import math
from typing import Any

import numpy as np

from mmops.distributed.localising import Local, Localiser
from mmops.distributed.splits import Split
from mmops.distributed.stencils import Differences
from mmops.errors import ModelError
from mmops.foreign import is_distributed, loaded_classes
from mmops.modelling.expressions import Applied
from mmops.operators.reading.internals import difference_settings, is_overridden

_DERIVATIVES = ("MPIFirstDerivative", "MPISecondDerivative", "MPIGradient", "MPILaplacian")
_PLAIN_DERIVATIVES = ("FirstDerivative", "SecondDerivative", "Gradient", "Laplacian")
_WRAPPER = "MPILinearOperator"


class Translation:
    """Caches the local operators that it makes, so that their analysis is reused by later solves."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], Any] = {}

    def __call__(self, localiser: Localiser, operator: Any, argument: Local, flipped: bool = False) -> Local:
        """``operator`` on ``argument``, or its adjoint if ``flipped``."""
        import pylops

        if not is_distributed(operator):
            if type(operator) not in loaded_classes("pylops", *_PLAIN_DERIVATIVES):
                raise ModelError(
                    f"{type(operator).__name__} is an ordinary operator, but its argument is split over the ranks. "
                    "Put each rank's part of it in a pylops_mpi.MPIBlockDiag."
                )
            return self._differences(localiser, operator, argument, flipped)
        name = _kind(operator)
        if name == "_ProductLinearOperator":
            outer, inner = operator.args[:: -1 if flipped else 1]
            return self(localiser, outer, self(localiser, inner, argument, flipped), flipped)
        if name == "_SumLinearOperator":
            parts = [self(localiser, part, argument, flipped) for part in operator.args]
            return localiser.summed(
                [localiser.reshaped(part, parts[0].shape) for part in parts], [1, 1], parts[0].shape
            )
        if name == "_ScaledLinearOperator":
            image, factor = self(localiser, operator.args[0], argument, flipped), operator.args[1]
            return dataclasses.replace(image, expression=(np.conj(factor) if flipped else factor) * image.expression)
        if name == "_PowerLinearOperator":
            for _ in range(operator.args[1]):
                argument = self(localiser, operator.args[0], argument, flipped)
            return argument
        if name == "_AdjointLinearOperator":
            return self(localiser, operator.A, argument, not flipped)
        if name == "_ConjLinearOperator":
            return _conjugate(self(localiser, operator.A, _conjugate(argument), flipped))
        if name == "_TransposedLinearOperator":
            return _conjugate(self(localiser, operator.A, _conjugate(argument), not flipped))
        if type(operator).__name__ in ("MPIVStack", "MPIBlockDiag") and name:
            return self._stack(localiser, operator, argument, flipped)
        if name in _DERIVATIVES:
            return self._differences(localiser, operator, argument, flipped)
        if name == _WRAPPER and argument.split is None:
            local = self._local([operator.Op], pylops.VStack, flipped)
            return Local(Applied.whole(local, argument.expression), (local.shape[0],))
        raise ModelError(
            f"{'the adjoint of ' * flipped}{type(operator).__name__} cannot be distributed here. Use MPIVStack, "
            "MPIBlockDiag and pylops-mpi's derivatives, and write each part of a stack of those as a term of its own."
        )

    def _local(self, parts: list[Any], stack: type, flipped: bool) -> Any:
        import pylops

        key = stack, flipped, *map(id, parts)
        if key not in self._made:
            whole = stack(parts) if len(parts) > 1 else parts[0]
            # A composite's own ``.H`` is a new tree, which would not follow later changes to this one.
            self._made[key] = pylops.LinearOperator(whole).H if flipped else whole
        return self._made[key]

    def _stack(self, localiser: Localiser, operator: Any, argument: Local, flipped: bool) -> Local:
        import pylops

        if getattr(operator, "mask", None) is not None:
            raise ModelError("an MPIBlockDiag with a mask is not supported.")
        rows = Split.of([shape[0] for shape in operator.local_shapes_n])
        if type(operator).__name__ == "MPIBlockDiag":
            columns, stack = Split.of([shape[0] for shape in operator.local_shapes_m]), pylops.BlockDiag
            rows, columns = (columns, rows) if flipped else (rows, columns)
            argument = localiser.redistributed(argument, columns)
        elif flipped or argument.split is not None:
            raise ModelError(
                "an MPIVStack takes an array that every rank holds and gives a split one, and cannot be used the "
                "other way. Give the variable an ordinary array as its init, or use MPIBlockDiag."
            )
        else:
            stack = pylops.VStack
        local = self._local(list(operator.ops), stack, flipped)
        return Local(Applied.whole(local, argument.expression).ravel(), (rows.cuts[-1],), rows)

    def _differences(self, localiser: Localiser, operator: Any, argument: Local, flipped: bool) -> Local:
        shape, comm, stacked = tuple(map(int, operator.dims)), localiser.comm, _kind(operator).endswith("Gradient")
        try:
            terms = [_stencils(part) for part in (operator.Op.ops if stacked else [operator])]
        except AttributeError:
            terms = []
        if not terms or (stacked and [len(term) for term in terms] != [1] * len(shape)):
            raise ModelError(f"{type(operator).__name__} has had a part replaced by one that is not a derivative.")
        size, layers, split = math.prod(shape), len(terms), argument.split
        taken, given = (layers, 1) if flipped else (1, layers)
        if split is None or split.layers != taken or Split(split.cuts).axis(shape) != 0:
            split = Split.evenly(shape, comm.size)
        split = Split(split.cuts)
        argument = localiser.redistributed(argument, Split(split.cuts, taken), (taken, *shape) if taken > 1 else shape)
        parts = [part for term in terms for part in term]
        differences = Differences(comm, shape, split, parts, stacked=layers > 1, flipped=flipped)
        image = Applied(differences, argument.expression, (argument.expression.size // taken * given,))
        return Local(image, (given * size,), Split(split.cuts, given))


def _kind(operator: Any) -> str:
    """The class's name less "Stacked", or "" unless the operator is exactly one of pylops's or pylops-mpi's."""
    own = type(operator).__module__.startswith(("pylops.", "pylops_mpi.")) and not is_overridden(operator)
    return type(operator).__name__.replace("Stacked", "") if own else ""


def _stencils(operator: Any, weight: complex = 1.0) -> list[tuple[int, complex, dict[str, Any]]]:
    """A sum of derivatives as (axis, weight, settings). They are read from the parts, which are what pylops runs."""
    name = _kind(operator).removeprefix("MPI")
    if name in ("FirstDerivative", "SecondDerivative"):
        return [(getattr(operator, "axis", 0) % len(operator.dims), weight, difference_settings(operator))]
    if name == "_SumLinearOperator":
        return [stencil for part in operator.args for stencil in _stencils(part, weight)]
    if name == "_ScaledLinearOperator":
        return _stencils(operator.args[0], weight * operator.args[1])
    if name == "Laplacian" or (name == "BlockDiag" and len(operator.ops) == 1):
        return _stencils(operator.Op if name == "Laplacian" else operator.ops[0], weight)
    raise AttributeError(f"{type(operator).__name__} is not a derivative")


def _conjugate(local: Local) -> Local:
    return dataclasses.replace(local, expression=local.expression.conj())
