"""Recognise pylops-mpi's objects without importing it, since that starts MPI."""

import sys
from typing import Any


def mpi_is_loaded() -> bool:
    return "pylops_mpi" in sys.modules


def mpi_classes(*names: str) -> tuple[type, ...]:
    """Those of pylops-mpi's classes that the user's program has loaded."""
    module = sys.modules.get("pylops_mpi")
    return tuple(found for name in names if isinstance(found := getattr(module, name, None), type))


def is_distributed_array(value: Any) -> bool:
    return mpi_is_loaded() and isinstance(value, mpi_classes("DistributedArray"))


def is_distributed_operator(value: Any) -> bool:
    return mpi_is_loaded() and isinstance(value, mpi_classes("MPILinearOperator", "MPIStackedLinearOperator"))


def is_distributed(value: Any) -> bool:
    return is_distributed_array(value) or is_distributed_operator(value)
