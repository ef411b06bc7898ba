"""What pylops-mpi's operators do to one rank's share. All that is assumed of their attributes is here."""

import dataclasses
import math
from typing import Any

import numpy as np
import pylops

from mmops.distributed.localising import Local, Localiser
from mmops.distributed.splits import Split
from mmops.distributed.stencils import Differences
from mmops.errors import ModelError
from mmops.foreign import is_distributed
from mmops.modelling.expressions import Applied

_DERIVATIVES = {"MPIFirstDerivative": 1, "MPISecondDerivative": 2, "MPIGradient": 1, "MPILaplacian": 2}
_PLAIN_DERIVATIVES = (pylops.FirstDerivative, pylops.SecondDerivative, pylops.Gradient, pylops.Laplacian)
_WRAPPER = "MPILinearOperator"


class Translation:
    """Keeps the local operators that it makes, so that their analysis lasts from one solve to the next."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def __call__(self, localiser: Localiser, operator: Any, argument: Local, flipped: bool = False) -> Local:
        """``operator`` on ``argument``, or its adjoint if ``flipped``."""
        if not is_distributed(operator):
            if type(operator) not in _PLAIN_DERIVATIVES:
                raise ModelError(
                    f"{type(operator).__name__} is an ordinary operator, but its argument is split over the ranks. "
                    "Put each rank's part of it in a pylops_mpi.MPIBlockDiag."
                )
            return self._differences(localiser, operator, f"MPI{type(operator).__name__}", argument)
        name = type(operator).__name__.replace("Stacked", "")
        name = name if type(operator).__module__.startswith("pylops_mpi") else ""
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
            return self(localiser, operator.args[0], argument, not flipped)
        if name == "_ConjLinearOperator":
            return _conjugate(self(localiser, operator.Op, _conjugate(argument), flipped))
        if name == "_TransposedLinearOperator":
            return _conjugate(self(localiser, operator.args[0], _conjugate(argument), not flipped))
        if type(operator).__name__ in ("MPIVStack", "MPIBlockDiag"):
            return self._stack(localiser, operator, argument, flipped)
        if name in _DERIVATIVES and not flipped:
            return self._differences(localiser, operator, name, argument)
        if name == _WRAPPER and argument.split is None:
            local = self._local(operator, flipped, lambda: operator.Op)
            return Local(Applied.whole(local, argument.expression), (local.shape[0],))
        raise ModelError(
            f"{'the adjoint of ' * flipped}{type(operator).__name__} cannot be distributed here. Use MPIVStack, "
            "MPIBlockDiag and pylops-mpi's derivatives, and write each part of a stack of those as a term of its own."
        )

    def _local(self, operator: Any, flipped: bool, make: Any) -> Any:
        key = id(operator), flipped, *map(id, getattr(operator, "ops", ()))
        if key not in self._made:
            self._made[key] = operator, make().H if flipped else make()
        return self._made[key][1]

    def _stack(self, localiser: Localiser, operator: Any, argument: Local, flipped: bool) -> Local:
        if getattr(operator, "mask", None) is not None:
            raise ModelError("an MPIBlockDiag with a mask is not supported.")
        rows = Split.of([shape[0] for shape in operator.local_shapes_n])
        if type(operator).__name__ == "MPIBlockDiag":
            columns, stack = Split.of([shape[0] for shape in operator.local_shapes_m]), pylops.BlockDiag
            rows, columns = (columns, rows) if flipped else (rows, columns)
            argument = localiser.under(argument, columns)
        elif flipped or argument.split is not None:
            raise ModelError(
                "an MPIVStack takes an array that every rank holds and gives a split one, and cannot be used the "
                "other way. Give the variable an ordinary array as its init, or use MPIBlockDiag."
            )
        else:
            stack = pylops.VStack
        parts = list(operator.ops)
        local = self._local(operator, flipped, lambda: stack(parts) if len(parts) > 1 else parts[0])
        return Local(Applied.whole(local, argument.expression).ravel(), (rows.cuts[-1],), rows)

    def _differences(self, localiser: Localiser, operator: Any, name: str, argument: Local) -> Local:
        shape, team = tuple(map(int, operator.dims)), localiser.team
        settings = {"degree": _DERIVATIVES[name], "kind": operator.kind, "edge": operator.edge}
        settings["order"] = getattr(operator, "order", 3)
        axes = getattr(operator, "axes", [getattr(operator, "axis", 0)])
        axes = range(len(shape)) if name == "MPIGradient" else axes
        weights, samplings = getattr(operator, "weights", [1.0] * len(axes)), np.atleast_1d(operator.sampling)
        parts = [
            (axis, float(weight), {**settings, "sampling": float(sampling)})
            for axis, weight, sampling in zip(axes, weights, samplings, strict=True)
        ]
        split = argument.split
        if split is None or split.axis(shape) != 0:
            split = Split.evenly(shape, team.size)
        argument = localiser.under(argument, split, shape)
        layers = len(shape) if name == "MPIGradient" else 1
        differences = Differences(team, shape, split, parts, stacked=layers > 1)
        image = Applied(differences, argument.expression, (layers * argument.expression.size,))
        return Local(image, (layers * math.prod(shape),), Split(split.cuts, layers))


def _conjugate(local: Local) -> Local:
    return dataclasses.replace(local, expression=local.expression.conj())
