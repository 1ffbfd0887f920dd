"""Find the kernels' source, compile it on first use, and launch it."""

import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sbgpu.clock import off_the_clock
from sbgpu.errors import DeviceError

Launch = Callable[[], None]

THREADS = 256
"""Threads in a block, as in common.cuh."""
_BLOCK = (THREADS,)
_MOST_BLOCKS = 1024
"""Enough to fill a device, for kernels that stride over their items."""
_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL = re.compile(r'(template <typename T>|extern "C")\s+__global__ void (\w+)')


def kernel_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    for folder in (package / "kernels", package.parent / "kernels"):
        if (folder / "common.cuh").is_file():
            return folder
    raise DeviceError(f"the CUDA sources are missing from {package / 'kernels'}: reinstall sbgpu")


@cache
def source(file: str) -> str:
    """With its headers written in, so that CuPy's cache of compiled code notices when one changes."""
    text = (kernel_folder() / file).read_text(encoding="utf-8")
    return _INCLUDE.sub(lambda match: source(match[1]), text)


@cache
def instances() -> dict[str, str]:
    """The file of each kernel, under its name in C++, such as `dots<float>`."""
    files = {}
    for path in sorted(kernel_folder().glob("*.cu")):
        for kind, name in _KERNEL.findall(source(path.name)):
            for suffix in [f"<{type_}>" for type_ in _TYPES.values()] if "template" in kind else [""]:
                files[name + suffix] = path.name
    return files


def templates(file: str) -> list[str]:
    """The instances that NVRTC must be asked for."""
    return [name for name, home in instances().items() if home == file and "<" in name]


def module_of(instance: str) -> tuple[str, tuple[str, ...]]:
    """The source and the templates' instances that are compiled together with this one.

    Starting the compiler costs as much as a kernel does, so all that float32 needs is one module. Most runs
    need little in float64, which is compiled a file at a time.
    """
    if instance.endswith("<double>"):
        return _module((instances()[instance],), "<double>")
    return _module(tuple(dict.fromkeys(instances().values())), "<float>")


@cache
def _module(files: tuple[str, ...], suffix: str) -> tuple[str, tuple[str, ...]]:
    names = tuple(name for file in files for name in templates(file) if name.endswith(suffix))
    return "\n".join(map(source, files)), names


def covering(threads: int) -> int:
    """Blocks for a kernel that needs this many threads."""
    return -(-threads // THREADS)


def striding(items: int) -> int:
    """Blocks for a kernel that strides over its items. There is always one, to write the sums."""
    return min(max(covering(items), 1), _MOST_BLOCKS)


def bits_of_team(width: int) -> int:
    """The base-2 logarithm of the smallest team that spans a row, up to a warp."""
    return min(max(width - 1, 0).bit_length(), 5)


class Launcher:
    """Nothing checks the arguments of a launch, which the emulator does in the tests. CuPy passes an array as
    a bare pointer, and a NumPy scalar in its own size, so scalars must be Python's own."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._kernels: dict[tuple[str, Any], Any] = {}

    def __call__(self, name: str, dtype: Any, blocks: int, *arguments: Any) -> None:
        """`dtype` chooses a template's instance, and is None for any other kernel."""
        if blocks:
            (self._kernels.get((name, dtype)) or self.kernel(name, dtype))((blocks,), _BLOCK, arguments)

    def prepared(self, name: str, dtype: Any, blocks: int, *arguments: Any) -> Launch:
        """The launch, for later. It keeps its arrays alive, and has nothing left to compile or allocate."""
        return partial(self.kernel(name, dtype), (blocks,), _BLOCK, arguments)

    def kernel(self, name: str, dtype: Any) -> Any:
        if (name, dtype) not in self._kernels:
            instance = name if dtype is None else f"{name}<{_TYPES[np.dtype(dtype)]}>"
            code, names = module_of(instance)
            with off_the_clock():
                module = self._cupy.RawModule(code=code, name_expressions=names)
                self._kernels[name, dtype] = module.get_function(instance)
        return self._kernels[name, dtype]
