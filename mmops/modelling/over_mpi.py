"""What declaring a model needs to know of pylops-mpi. `distributed` does the rest."""

import functools
from typing import Any

from mmops.arrays import Shape, as_array
from mmops.foreign import is_distributed_array, mpi_classes
from mmops.operators.interop import _deferring, output_shape


def shape_of(value: Any, what: str) -> Shape:
    """The shape of data, without looking at the entries of a split array: one rank alone must not refuse it."""
    return tuple(map(int, value.global_shape)) if is_distributed_array(value) else as_array(value, what).shape


def image_shape(operator: Any) -> Shape:
    """As `output_shape`, except that a gradient has pylops's shape (axes, *dims), where pylops-mpi's is flat."""
    outermost = operator
    while type(outermost).__name__.startswith(("_ScaledStacked", "_SumStacked", "_ProductStacked")):
        outermost = outermost.args[0]
    if type(outermost).__name__ == "MPIGradient":
        return (len(outermost.dims), *map(int, outermost.dims))
    return output_shape(operator)


@functools.cache
def make_way(cls: type) -> None:
    """Have pylops-mpi's operators and arrays hand their arithmetic over to ``cls``, as pylops's do."""
    for base in mpi_classes("MPILinearOperator", "MPIStackedLinearOperator"):
        defer(base, ("__matmul__", "__mul__"), cls)
    for base in mpi_classes("DistributedArray"):
        defer(base, ("__add__", "__sub__", "__mul__"), cls)


def defer(base: type, names: tuple[str, ...], cls: type) -> None:
    for name in names:
        setattr(base, name, _deferring(getattr(base, name), cls))
