"""MPI collectives that do not deadlock when one rank raises.

Every exchange begins with a *header*: one all-gather of a fixed size, which also carries any small payload. A rank
that has raised can therefore always join the exchange that the others are in, and report its error.
"""

import contextlib
import os
import signal
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from mmops.arrays import Array, as_real
from mmops.errors import Breakdown, ModelError, SolveError
from mmops.kernels.communicator import Communicator

T = TypeVar("T")

# The doubles in a header. The first identifies the exchange, to detect ranks in different collectives.
WIDTH = 16
_FAILED, _END, _SUM, _MAX, _VECTOR, _OBJECT, _NEIGHBOURS = range(7)
_KINDS = 8

# What this process has sent, for tests and benchmarks.
traffic: Counter[str] = Counter()


class RemoteError(Exception):
    """Another rank has raised; ``error`` is what to raise here."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(str(error))
        self.error = error


class Ranks(Communicator):
    """A communicator, with the error state of one solve or one save."""

    def __init__(self, mpi: Any) -> None:
        self.mpi, self.size, self.rank = mpi, mpi.Get_size(), mpi.Get_rank()
        self._mine, self._all = np.zeros(WIDTH), np.zeros((self.size, WIDTH))
        self._silent = self._interrupted = False

    def sum(self, partials: Array) -> Array:
        if partials.size >= WIDTH:
            totals = partials.astype(float)
            self.average(totals.reshape(-1))
            return totals
        # Each rank adds the same numbers in the same order, so all take the same decisions.
        means: Array = self._header(_SUM, partials.ravel()).mean(axis=0)
        return means.reshape(partials.shape)

    def total(self, partial: float) -> float:
        return float(self._header(_SUM, (partial,)).mean())

    def max(self, partial: float) -> float:
        return float(self._header(_MAX, (partial,)).max())

    def average(self, vector: Array) -> None:
        from mpi4py import MPI

        entries = as_real(vector)
        if self._begin(_VECTOR, entries.size):
            _wait([self.mpi.Iallreduce(MPI.IN_PLACE, entries)])
            entries /= self.size
            traffic.update(collectives=1, bytes=entries.nbytes)

    def from_first(self, value: T) -> T:
        return self.mpi.bcast(value) if self._begin(_OBJECT) else value

    def gathered(self, value: T) -> list[T]:
        return self.mpi.allgather(value) if self._begin(_OBJECT) else [value] * self.size

    def send_receive(self, sends: Sequence[tuple[int, Array]], receives: Sequence[tuple[int, Array]]) -> None:
        """Send and receive arrays by rank. Collective: every rank calls it, even with no messages."""
        if self._begin(_NEIGHBOURS):
            requests = [self.mpi.Irecv(as_real(array), rank, _TAG) for rank, array in receives]
            _wait(requests + [self.mpi.Isend(as_real(array), rank, _TAG) for rank, array in sends])
            traffic.update(messages=len(sends), bytes=sum(array.nbytes for _, array in sends))
        else:
            for _, array in receives:
                array[...] = 0

    def stop_reductions(self) -> None:
        self._silent = True

    def agree_on(self, error: BaseException) -> BaseException:
        if isinstance(error, RemoteError):
            return error.error
        if self.broken:
            return error
        self._exchange(_FAILED, ())
        return self._common_error(error)

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        # Ctrl-C between a header and its exchange would block the other ranks, so it is deferred to the next one.
        deferring = threading.current_thread() is threading.main_thread()
        deferring = deferring and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if deferring:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        try:
            yield
            self._begin(_END)
        except BaseException as error:
            agreed = self.agree_on(error)
            if agreed is error:
                raise
            if isinstance(agreed, Breakdown):
                raise SolveError(str(agreed)) from error
            raise agreed from None if isinstance(error, RemoteError) else error
        finally:
            if deferring:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _begin(self, kind: int, size: int = 0) -> bool:
        self._header(kind + _KINDS * size, ())
        return not (self._silent or self.broken)

    def _header(self, kind: int, payload: Any) -> Array:
        if self._silent or self.broken:
            return np.array([payload], float)
        if self._interrupted:
            self._interrupted = False
            raise KeyboardInterrupt
        tags = self._exchange(kind + _KINDS * len(payload), payload)
        if (tags == _FAILED).any():
            raise RemoteError(self._common_error(None))
        if (tags != tags[0]).any():
            self.broken = True
            raise Breakdown(
                "The ranks have parted ways. Each must declare the same terms in the same order, and solve with the "
                "same options and the same number of threads."
            )
        return self._all[:, 1 : 1 + len(payload)]

    def _exchange(self, tag: int, payload: Any) -> Array:
        self._mine[0], self._mine[1 : 1 + len(payload)] = tag, payload
        _wait([self.mpi.Iallgather(self._mine, self._all)])
        traffic.update(collectives=1, bytes=self._mine.nbytes)
        return self._all[:, 0]

    def _common_error(self, own: BaseException | None) -> BaseException:
        """The error of the first rank that failed, as a type that every rank can raise."""
        kinds = (KeyboardInterrupt, ModelError, OSError, Breakdown)
        report = None
        if own is not None:
            kind = next((kind for kind in kinds if isinstance(own, kind)), Breakdown)
            report = kind, str(own) if isinstance(own, kind) else f"{type(own).__name__}: {own}"
        reports = self.mpi.allgather(report)
        faults = [(rank, said) for rank, said in enumerate(reports) if said and said[0] is not KeyboardInterrupt]
        # After an interrupt the ranks keep communicating, to evaluate the objective at the last iterate.
        self._silent = self._interrupted = False
        self.broken = bool(faults)
        if not faults:
            return KeyboardInterrupt()
        rank, (kind, message) = faults[0]
        if own is not None and (all(said == report for said in reports) or not isinstance(own, kinds)):
            return own
        return kind(f"On rank {rank}: {message}")


_TAG = 22_713


def _wait(requests: Sequence[Any]) -> None:
    """Poll and yield the core. MPI's own wait spins, which starves other ranks when there are more than cores."""
    for request in requests:
        while not request.Test():
            if hasattr(os, "sched_yield"):
                os.sched_yield()
