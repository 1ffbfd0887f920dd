"""The ranks that `mpiexec` or `srun` started. Nothing here may import NumPy."""

import faulthandler
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sbgpu.errors import InputError

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_SECONDS_TO_START = 120.0


def launched_rank() -> int:
    """This process's rank by the launcher's word, for when MPI itself cannot be asked."""
    return _first_number(_RANK_VARIABLES, 0)


def world() -> Any:
    try:
        mpi = _wait_until_every_rank_has_loaded_mpi4py()
    except (ImportError, RuntimeError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and str(error.name).startswith("mpi4py"):
            raise InputError("--distributed needs mpi4py: install sbgpu[mpi]") from None
        raise InputError(
            f"--distributed needs an MPI library for sbgpu[mpi], such as `pip install mpich`: "
            f"{str(error).splitlines()[0]}"
        ) from None
    if mpi.COMM_WORLD.Get_size() == 1 < _first_number(_SIZE_VARIABLES, 1):
        # Every process would take itself for rank 0, and write the same files.
        raise InputError(f"the launcher does not belong to the MPI that mpi4py uses, {mpi.get_vendor()[0]}")
    return mpi.COMM_WORLD


def _wait_until_every_rank_has_loaded_mpi4py() -> Any:
    """If a machine lacks it, MPI waits for ever and Python cannot run. The dump then shows this name."""
    faulthandler.dump_traceback_later(_SECONDS_TO_START, file=2, exit=True)
    try:
        from mpi4py import MPI
    finally:
        faulthandler.cancel_dump_traceback_later()
    return MPI


@contextmanager
def signals_set(stop: threading.Event, *, twice_raises: bool = False) -> Iterator[None]:
    """A signal that would end this rank sets `stop` instead. A handler of the caller's own is left alone."""

    def handle(number: int, _: object) -> None:
        if twice_raises and number == signal.SIGINT and stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    usual = signal.SIG_DFL, signal.default_int_handler
    earlier = {
        number: signal.signal(number, handle) for number in numbers if signal.getsignal(number) in usual
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _first_number(variables: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in variables)
    return next((int(value) for value in values if value.isdecimal()), default)
