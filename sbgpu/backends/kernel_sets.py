"""Whether a run uses a set of compiled kernels now, or keeps its time limit while they are compiled.

Compiling cannot be stopped, and holds the interpreter's lock. So a short run leaves it to a second process,
and uses slower code until that has stamped the cache as complete. The process may outlive the run: if it
ended with it, short runs alone would never fill the cache.
"""

import hashlib
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import IO, Any

_log = logging.getLogger("sbgpu")
_MARGIN = 2.0
"""A run waits for the compiler if its time limit is this many times as long as that should take."""
_LONGEST_LIFE, _POLL_SECONDS = 600.0, 0.5
_NICENESS = 10
"""The second process leaves the cores to the run, which is short of time."""
_SIDE_PROCESS = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as m; m._serve(sys.argv[1])"


class KernelSet:
    """The kernels of `modules`. The function `rehearse` of the module `rehearsal` compiles them all.

    That takes about `seconds`. A set that is `on_demand` has far more kernels than one run needs,
    so a long run compiles only its own, and `seconds` counts those.
    """

    def __init__(
        self, name: str, modules: list[str], rehearsal: str, seconds: float, *, on_demand: bool = False
    ) -> None:
        self.name, self._modules, self._rehearsal = name, modules, rehearsal
        self._seconds, self._on_demand = seconds, on_demand
        self._complete = self._delegated = False

    @property
    def ready(self) -> bool:
        """Whether no call will wait for the compiler. Cheap enough to ask between a search's steps."""
        self._complete = self._complete or (self._stamp is not None and os.path.exists(self._stamp))
        return self._complete

    def prepare(self, time_limit: float | None) -> bool:
        """Whether a run with that much time should use the kernels from its start."""
        if self.ready or not self._kernels:
            return self._complete
        if time_limit is None or time_limit >= _MARGIN * self._seconds:
            if not self._on_demand:
                self.compile()
            return True
        if not self._delegated:
            self._delegated = True
            self._delegate()
        return False

    def compile(self) -> None:
        """Here and now, unless it is done."""
        if self.ready or not self._kernels:
            return
        import_module(self._rehearsal).rehearse()
        self._complete = True
        if self._stamp is not None:
            with suppress(OSError):
                self._stamp.touch()

    @property
    def folder(self) -> Path | None:
        """The cache, if there is one."""
        return None if self._stamp is None else self._stamp.parent

    @cached_property
    def _kernels(self) -> list[Any]:
        """Empty without Numba."""
        from sbgpu.backends.compiling import AVAILABLE

        modules = map(import_module, self._modules if AVAILABLE else [])
        return [value for module in modules for value in vars(module).values() if hasattr(value, "py_func")]

    @cached_property
    def _stamp(self) -> Path | None:
        """Its name changes with everything that makes Numba discard a kernel."""
        if not self._kernels or not (folder := self._kernels[0].stats.cache_path):
            return None
        facts = [sys.version_info[:2], sys.modules["numba"].__version__]
        facts.append(self._kernels[0].targetctx.codegen().magic_tuple())
        for source in sorted({kernel.py_func.__code__.co_filename for kernel in self._kernels}):
            with suppress(OSError):
                facts += [(found := os.stat(source)).st_mtime, found.st_size]
        return Path(folder, f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}.complete")

    def _delegate(self) -> None:
        from sbgpu.backends.compiling import NO_FOLDER

        if self.folder is None:
            reason = NO_FOLDER
        else:
            try:
                _start(self.name, self.folder / "compiling.lock")
            except OSError as error:
                reason = f"no second process can be started ({error}), so run sbgpu doctor once"
            else:
                _log.info(
                    "compiling the kernels of %s in a second process, which may outlast this run; "
                    "until it is done, slower code keeps the time limit",
                    self.name,
                )
                return
        _log.warning(
            "%s runs without its kernels: compiling would pass the time limit, and %s", self.name, reason
        )


SOLVER = KernelSet(
    "the solver",
    [f"sbgpu.backends.threaded.{name}" for name in ("kernels", "tiles", "blocks")],
    "sbgpu.doctor.rehearsal",
    seconds=12,
    on_demand=True,
)
LOCAL_SEARCH = KernelSet("the local search", ["sbgpu.discrete.moves"], "sbgpu.discrete.state", seconds=5)
DENSE_NODES = KernelSet(
    "branch and cut", ["sbgpu.discrete.dense.kernels"], "sbgpu.discrete.dense.relaxation", seconds=15
)
PLAN_SEARCH = KernelSet("the search for plans", ["sbgpu.planning.moves"], "sbgpu.planning.chain", seconds=10)
ALL = {each.name: each for each in (SOLVER, LOCAL_SEARCH, DENSE_NODES, PLAN_SEARCH)}


def _start(name: str, lock_file: Path) -> None:
    """Unless one is at work already. It holds the lock as its standard input, until it ends in any way."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("this program has no Python interpreter")
    with lock_file.open("a+b") as lock:
        if _is_taken(lock):
            return
        command = [sys.executable, "-c", _SIDE_PROCESS, name, *map(str, sys.path)]
        process = subprocess.Popen(command, stdin=lock, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    threading.Thread(target=process.wait, daemon=True).start()


def _is_taken(lock: IO[bytes]) -> bool:
    """Otherwise it takes the lock. Where there are no locks, the work may be done twice."""
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False


def _serve(name: str) -> None:
    """The second process. It gives up if its cache is deleted."""
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    work, end = threading.Thread(target=ALL[name].compile, daemon=True), time.monotonic() + _LONGEST_LIFE
    work.start()
    while work.is_alive() and os.fstat(0).st_nlink and time.monotonic() < end:
        work.join(_POLL_SECONDS)
    os._exit(0)
