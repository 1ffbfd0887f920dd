"""What a test can set and read on the runner's device."""

import ctypes
import gc
import time
import traceback
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from ctypes import CFUNCTYPE, c_char_p, c_double, c_int64, c_void_p
from importlib import import_module

from tests.backends.cuda.ptx.modules import Modules
from tests.backends.cuda.ptx.syntax import Unsupported

ILLEGAL_ADDRESS, LAUNCH_FAILURE = 700, 719
"""Two of CUDA's errors, for `Device.fail`."""

_SETTINGS = {"dry": False, "capacity": 2**33, "count": 1, "major": 8, "minor": 0}
_COUNTS = ("calls", "launches", "graph_launches", "library_calls", "waits")
_COUNTS += ("uploaded", "downloaded", "longest_download")
_HOOKS = {
    "load": CFUNCTYPE(c_void_p, c_char_p),
    "find": CFUNCTYPE(c_void_p, c_void_p, c_char_p),
    "build": CFUNCTYPE(None, c_void_p),
}


class Device(ctypes.Structure):
    """To set, at any time:

    dry             Compute nothing: launches and the libraries' calls are checked and counted, and no more.
                    Copies to and from the host still happen, and new memory holds zeros.
    capacity        Bytes of memory.
    count           Devices, which all share this one's state.
    major, minor    The compute capability.

    To read:

    calls           Those that `fail` can make fail: launches, copies, waits and the libraries' calls.
    launches        Kernels, fills and copies within the device. One in a graph counts when it is captured.
    graph_launches, library_calls
    waits           Times that the host waited, with something to wait for.
    uploaded, downloaded, longest_download
                    Bytes.
    used, peak, largest
                    Bytes from cudaMalloc, so with all that CuPy's pool holds.
    seconds         CPU time that went into playing the device.
    """

    _fields_ = (
        *((name, c_int64) for name in (*_SETTINGS, *_COUNTS, "used", "peak", "largest")),
        *((name, c_int64) for name in ("_fail_after", "_fail_code", "_fail_sticky", "_broken")),
        ("seconds", c_double),
        *((f"_{name}", kind) for name, kind in _HOOKS.items()),
    )

    @classmethod
    def of(cls, library: ctypes.CDLL) -> "Device":
        device = cls.in_dll(library, "device")
        device._library, device._modules = library, Modules()
        library.take_faults.restype = c_char_p
        library.new_tape.restype = c_void_p
        for name, kind in _HOOKS.items():
            setattr(device, f"_{name}", kind(device._hook(getattr(device._modules, name))))
        device.reset()
        return device

    def reset(self, **settings: int) -> None:
        """Mend the device, zero its counts, and give it these settings and otherwise the usual ones."""
        if unknown := settings.keys() - _SETTINGS.keys():
            raise TypeError(f"the device has no setting {unknown.pop()}")
        self.finish()
        for name, value in (_SETTINGS | settings | dict.fromkeys(_COUNTS, 0)).items():
            setattr(self, name, value)
        self._fail_code = self._broken = self.largest = 0
        self.peak = self.used
        for kernel, _ in self._modules.kernels.values():
            kernel.launches = 0

    def restart(self, **settings: int) -> None:
        """`reset`, once CuPy's pool has given back all that it can and has lost its limit."""
        self.reset()
        gc.collect()
        pool = import_module("cupy").get_default_memory_pool()
        pool.free_all_blocks()
        pool.set_limit(0)
        self.reset(**settings)

    def fail(self, code: int = LAUNCH_FAILURE, *, after: int = 0, sticky: bool = False) -> None:
        """Return this error once `after` more calls have passed, and if `sticky` from then on."""
        self._fail_after, self._fail_code, self._fail_sticky = self.calls + after, code, sticky

    def finish(self) -> None:
        """Run all the work that the streams hold, without counting a wait."""
        self._library.finish()

    @contextmanager
    def recording(self) -> Iterator[c_void_p]:
        """Keep all that the host downloads on a tape."""
        tape = c_void_p(self._library.new_tape())
        weakref.finalize(tape, self._library.free_tape, c_void_p(tape.value))
        with self._using(tape, dry=False):
            yield tape

    def replaying(self, tape: c_void_p) -> AbstractContextManager[None]:
        """Be dry, and give the host the recorded downloads, so that it makes the same calls again."""
        return self._using(tape, dry=True)

    def host_time(self) -> float:
        """A clock of the process's CPU time that stands still while the runner plays the device."""
        return time.process_time() - self.seconds

    @property
    def modules(self) -> int:
        """How many the process has loaded. With an empty cache, CuPy has compiled each."""
        return len(self._modules.loaded)

    @property
    def kernels(self) -> Counter[str]:
        """The launches of each kernel, by its name in the PTX."""
        counts: Counter[str] = Counter()
        for kernel, _ in self._modules.kernels.values():
            counts[kernel.name.decode()] += kernel.launches
        return +counts

    def take_faults(self) -> list[str]:
        """What the runner could not do, or a device would not have survived, since this was last called."""
        return self._library.take_faults().decode().splitlines()

    @contextmanager
    def _using(self, tape: c_void_p, *, dry: bool) -> Iterator[None]:
        self._library.use_tape(tape, dry)
        before, self.dry = self.dry, dry
        try:
            yield
        finally:
            self._library.use_tape(None, False)
            self.dry = before

    def _hook(self, function):
        """An exception cannot pass through C, so it becomes a fault and a null result."""

        def hook(*arguments):
            began = time.thread_time()
            try:
                return function(*arguments)
            except Unsupported as error:
                self._library.record_fault(f"unknown PTX: {error}".encode())
            except Exception:
                self._library.record_fault(traceback.format_exc().encode())
            finally:
                self.seconds += time.thread_time() - began

        return hook
