"""What the models that run over MPI share: each rank's part of the work, and a command line that speaks once."""

import argparse
import io
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import NoReturn

import numpy as np
from mpi4py import MPI
from pylops_mpi import DistributedArray

import mmops as mm
from models.common.command import Command, UsageError

WORLD = MPI.COMM_WORLD


def own_share(count: int, what: str) -> np.ndarray:
    """This rank's run of ``range(count)``. The runs differ in length by at most one."""
    if count < WORLD.size:
        raise UsageError(f"{WORLD.size} ranks cannot share {count} {what}; start fewer ranks")
    return np.array_split(np.arange(count), WORLD.size)[WORLD.rank]


def joined(own: np.ndarray) -> DistributedArray:
    """The flat array that is every rank's ``own`` in turn. No entry leaves its rank."""
    sizes = WORLD.allgather(own.size)
    array = DistributedArray(sum(sizes), local_shapes=[(size,) for size in sizes], dtype=own.dtype)
    array[:] = own.ravel()
    return array


class RankedCommand(Command):
    """Only rank 0 prints or touches files, and no failure leaves a rank waiting."""

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        super().exit(status, None if WORLD.rank else message)

    @contextmanager
    def running(self, argv: Sequence[str] | None) -> Iterator[argparse.Namespace]:
        with redirect_stdout(io.StringIO() if WORLD.rank else sys.stdout), super().running(argv) as args:
            try:
                yield args
            except (UsageError, mm.ModelError, mm.SolveError):
                raise  # Every rank has raised the same.
            except Exception:
                if WORLD.size > 1:
                    traceback.print_exc()
                    WORLD.Abort(1)
                raise

    def _check_paths(self, args: argparse.Namespace) -> None:
        complaint = None
        if WORLD.rank == 0:
            try:
                super()._check_paths(args)
            except UsageError as error:
                complaint = str(error)
        if complaint := WORLD.bcast(complaint):
            raise UsageError(complaint)
