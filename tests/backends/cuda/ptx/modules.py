"""The modules that CuPy has loaded. A kernel is translated and compiled when it first has to run."""

import ctypes
import re
from ctypes import POINTER, c_char_p, c_int64, c_void_p
from functools import cache

from tests.backends.cuda.ptx import build, syntax, translate

_FLAGS = "-O1 -w -march=native -ffp-contract=off -fno-math-errno -fwrapv -fno-strict-aliasing -nostdlib -lm"


class Kernel(ctypes.Structure):
    _fields_ = (
        ("name", c_char_p),
        ("code", c_void_p),
        ("data", c_void_p),
        ("most_threads", c_int64),
        ("parameters", c_int64),
        ("sizes", POINTER(c_int64)),
        ("launches", c_int64),
    )


class Modules:
    def __init__(self) -> None:
        self.loaded: list[tuple[syntax.Module, ctypes.Array]] = []
        self.kernels: dict[int, tuple[Kernel, syntax.Module]] = {}

    def load(self, image: bytes) -> int:
        if image.startswith(b"\x7fELF"):
            raise syntax.Unsupported("a module in machine code")
        module = syntax.parse(image.decode())
        data = translate.module_data(module)
        self.loaded.append((module, (ctypes.c_char * len(data)).from_buffer(data)))
        return len(self.loaded)

    def find(self, number: int, name: bytes) -> int | None:
        module, data = self.loaded[number - 1]
        if (function := module.kernels.get(name.decode())) is None:
            return None
        limit = re.search(r"\.maxntid (\d+)", function.attributes)
        sizes = (c_int64 * len(function.parameters))(*(item.size for item in function.parameters))
        kernel = Kernel(
            name, None, ctypes.addressof(data), int(limit[1]) if limit else 1024, len(sizes), sizes
        )
        self.kernels[ctypes.addressof(kernel)] = kernel, module
        return ctypes.addressof(kernel)

    def build(self, address: int) -> None:
        kernel, module = self.kernels[address]
        source = translate.translate(module, module.kernels[kernel.name.decode()])
        library = ctypes.CDLL(build.shared_library(source, "c", _FLAGS.split(), includes=_headers()))
        kernel.code = ctypes.addressof(c_void_p.in_dll(library, "code"))


@cache
def _headers() -> str:
    return "".join((build.SOURCES / name).read_text() for name in ("thread.h", "operations.h"))
