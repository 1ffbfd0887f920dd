"""Tagged messages between ranks. No call blocks, so that a rank can always give up waiting."""

import os
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from sbgpu.errors import InputError


class Wire(ABC):
    """Messages from one rank to another arrive in their order."""

    rank: int
    size: int
    threadsafe: bool
    """Whether a second thread may call `send` and `has`."""

    @abstractmethod
    def send(self, to: int, tag: int, data: np.ndarray) -> Callable[[], bool]:
        """Start sending these bytes. The call that is returned says whether they have left."""

    @abstractmethod
    def take(self, source: int, tag: int | None = None) -> tuple[int, np.ndarray] | None:
        """The tag and bytes of the next message, or of the next with that tag, if it is all here."""

    @abstractmethod
    def has(self, tag: int) -> bool:
        """Whether a message with this tag waits, from any rank."""

    @abstractmethod
    def pause(self, seconds: float) -> None:
        """Let others have the core, for at most about this long."""

    @abstractmethod
    def close(self, *, clean: bool) -> None:
        """If it is not `clean`, some rank no longer answers."""


class MpiWire(Wire):
    """On a copy of the communicator, so that the caller's own messages stay apart."""

    def __init__(self, communicator: Any) -> None:
        mpi: Any = sys.modules.get("mpi4py.MPI")
        if mpi is None or not isinstance(communicator, mpi.Intracomm) or communicator == mpi.COMM_NULL:
            raise InputError(
                f"communicator must be one of mpi4py's, such as MPI.COMM_WORLD, not {communicator!r:.80}"
            )
        self._any_source, self._any_tag, self._status = mpi.ANY_SOURCE, mpi.ANY_TAG, mpi.Status()
        self.rank, self.size = communicator.Get_rank(), communicator.Get_size()
        self.threadsafe = mpi.Query_thread() == mpi.THREAD_MULTIPLE
        self._arriving: dict[tuple[int, int | None], tuple[int, np.ndarray, Any]] = {}
        # Rank 0 may still be reading its problem, and MPI's own waits keep a core busy.
        self._communicator, request = communicator.Idup()
        while not request.Test():
            time.sleep(0.002)

    def send(self, to: int, tag: int, data: np.ndarray) -> Callable[[], bool]:
        return self._communicator.Isend(data, to, tag).Test

    def take(self, source: int, tag: int | None = None) -> tuple[int, np.ndarray] | None:
        key, status = (source, tag), self._status
        if key not in self._arriving:
            if not self._communicator.Iprobe(source, self._any_tag if tag is None else tag, status):
                return None
            data = np.empty(status.Get_count(), np.uint8)
            self._arriving[key] = status.tag, data, self._communicator.Irecv(data, source, status.tag)
        return self._arriving.pop(key)[:2] if self._arriving[key][2].Test() else None

    def has(self, tag: int) -> bool:
        return self._communicator.Iprobe(self._any_source, tag)

    def pause(self, seconds: float) -> None:
        if seconds or not hasattr(os, "sched_yield"):
            time.sleep(seconds)
        else:
            os.sched_yield()

    def close(self, *, clean: bool) -> None:
        if clean:
            self._communicator.Free()
        else:
            from mpi4py.run import set_abort_status

            # At exit MPI would wait for the rank that is gone. This makes it end all ranks instead.
            set_abort_status(1)
