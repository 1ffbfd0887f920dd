"""Numba's compiler with a cache that can be written, and the same loops as plain Python."""

import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, SimpleNamespace
from typing import Any

try:
    import numba
    from numba.core import config, event

    AVAILABLE = not getattr(config, "DISABLE_JIT", False)
except (ImportError, RuntimeError):
    AVAILABLE = False

_log = logging.getLogger("sbgpu")
NO_FOLDER = "no folder for their cache can be written, so set NUMBA_CACHE_DIR to keep them"


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, with a cache if some folder for it can be written. Without Numba, no change."""

    def decorate(function: Callable[..., Any]) -> Any:
        if not AVAILABLE:
            return function
        with suppress(RuntimeError):
            return numba.njit(cache=True, **options)(function)
        # Numba can write neither to the package nor to the home folder. It reads this setting only here.
        settings, given = vars(config), vars(config)["CACHE_DIR"]
        try:
            settings["CACHE_DIR"] = _private_folder()
            return numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError):
            return numba.njit(**options)(function)
        finally:
            settings["CACHE_DIR"] = given

    return decorate


def interpreted(module: dict[str, Any], **stand_ins: Any) -> SimpleNamespace:
    """Copies of the functions in a module's `globals()` that call each other, and never the compiler."""
    names = module | stand_ins
    for name, value in names.items():
        function = getattr(value, "py_func", value)
        if isinstance(function, FunctionType) and function.__globals__ is module:
            names[name] = FunctionType(function.__code__, names, name, function.__defaults__)
    return SimpleNamespace(**names)


def _private_folder() -> str:
    """Among the temporary files. A cache holds code, so nobody else may be able to write to it."""
    if not hasattr(os, "getuid"):
        raise PermissionError("the folder's owner cannot be checked")
    folder = os.path.join(tempfile.gettempdir(), f"sbgpu-kernels-{os.getuid()}")
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    found = os.lstat(folder)
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder


if AVAILABLE:

    class _Notice(event.Listener):
        """Numba reports a compilation only when the cache does not have the kernel."""

        given = False

        def on_start(self, event: Any) -> None:
            kernel = event.data["dispatcher"]
            if not self.given and str(kernel.py_func.__module__).startswith("sbgpu."):
                self.given = True
                ending = "later runs load them from a cache" if kernel.stats.cache_path else NO_FOLDER
                _log.info("compiling the CPU kernels, which takes some seconds; %s", ending)

        def on_end(self, event: Any) -> None:
            pass

    event.register("numba:compile", _Notice())
