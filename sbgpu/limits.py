"""Limits on the size of an input, and a check that the memory for a job is there."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sbgpu.errors import InputError

__all__ = [
    "MAX_COUNT",
    "MAX_FILE_BYTES",
    "MAX_LINE_LENGTH",
    "MAX_ORDER",
    "available_memory",
    "require_memory",
]

MAX_ORDER = 100_000_000
"""n: the nodes of a graph, or the order of X."""
MAX_COUNT = 2_000_000_000
"""m: the edges of a graph, or the constraints of a problem. Indices are 32-bit."""
MAX_LINE_LENGTH = 2**28
"""Characters on a line. SDPA puts the whole right-hand side on one."""
MAX_FILE_BYTES = 2**34
"""The size of a file once it is decompressed."""

_ROOT = Path("/")
_ALWAYS_THERE = 2**24
_CGROUP_V1 = ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
_CGROUP_V2 = ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file")


def available_memory() -> int:
    """The bytes that this process can still take, within the machine, its cgroups and `ulimit -v`."""
    return max(0, min(_machine_room(), *_cgroup_room(), *_address_room(), sys.maxsize))


def require_memory(needed: float, what: str, /) -> None:
    """Raise `InputError` if `needed` more bytes are not available. `what` is the subject of the message."""
    if needed > _ALWAYS_THERE and needed > (available := available_memory()):
        raise InputError(
            f"{what} needs about {format_bytes(needed)} of memory, and {format_bytes(available)} is available"
        )


def format_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"


def _statistic(path: Path, key: str) -> int:
    """The number after `key` in a kernel file of `key number` lines."""
    return int({line.split()[0]: line for line in path.read_text().splitlines()}[key].split()[1])


def _machine_room() -> int:
    with suppress(OSError, LookupError, ValueError):
        return 1024 * _statistic(_ROOT / "proc/meminfo", "MemAvailable:")
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX is 64 bytes: its own length first, and the free physical memory at offset 16.
        status = (ctypes.c_uint64 * 8)(64)
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else sys.maxsize
    # macOS counts its cache as used and gives it up on demand, so all the memory is the fair figure.
    with suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sys.maxsize


def _cgroup_room() -> Iterator[int]:
    """The room under each limit from this process's cgroup up to the root. Idle file cache is room."""
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, name = membership.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(name.lstrip("/"))
        for folder in (_ROOT / mount / level for level in (group, *group.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):
                continue
            with suppress(OSError, LookupError, ValueError):
                room += _statistic(folder / "memory.stat", cache)
            yield room


def _address_room() -> Iterator[int]:
    if sys.platform == "linux":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError, LookupError, ValueError):
                limit -= 1024 * _statistic(_ROOT / "proc/self/status", "VmSize:")
            yield limit
