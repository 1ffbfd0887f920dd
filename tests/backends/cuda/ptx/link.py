"""Build the library that plays CUDA, and make CuPy call it. Every function that it lacks reports a fault.

CuPy's wheels reach CUDA in two ways. From 14.3 on they go through the Cython modules of cuda.bindings and
nvmath, whose tables of functions can be rewritten. Before that they load NVIDIA's libraries by name, and hold
their own copy of the runtime, whose functions must be overwritten with jumps.
"""

import ctypes
import mmap
import os
import re
import site
import subprocess
import sys
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

from scipy.linalg import cython_blas, cython_lapack

from tests.backends.cuda.ptx import build

_TABLES = (
    *(f"cuda.bindings.cy{name}" for name in ("runtime", "driver")),
    *(f"nvmath.bindings.cy{name}" for name in ("cublas", "cusolver", "cusolverDn", "cusparse")),
)
_SOUGHT = (
    "libcublas.so.12",
    "libcublasLt.so.12",
    "libcusolver.so.11",
    "libcusparse.so.12",
    "libnvJitLink.so.12",
)
"""CuPy looks for these before it uses a library, and is content with an empty one of either version."""
_ROUTINES = {cython_blas: "gemm gemv syrk trsm", cython_lapack: "potrf potrs getrf getrs syevd"}


def link() -> ctypes.CDLL:
    if "cupy" in sys.modules:
        raise RuntimeError("the PTX runner must be installed before CuPy is imported")
    packages = Path(find_spec("cupy_backends").origin).parents[1]
    headers = _headers(packages)
    library = _library(headers)
    for module, names in _ROUTINES.items():
        for name in (letter + stem for stem in names.split() for letter in "sd"):
            library.provide_routine(name.encode(), _pointer(module.__pyx_capi__[name]))
    # CuPy looks for NVRTC and the headers in site-packages, but `pip install --target` puts them beside it.
    site.getsitepackages = lambda *prefixes: [str(packages)]
    folder = packages / "cupy_backends" / "cuda"
    (runtime,) = folder.glob("api/runtime.*.so")
    if "cudaMalloc" in (own := _symbols(runtime, "t")):
        _replace_libraries(library, folder, headers)
        _overwrite_runtime(library, runtime, own)
    else:
        _rewrite_tables(library)
    for soname in _SOUGHT:
        _stubs(library, [], f"-Wl,-soname,{soname}")
    return library


def _headers(packages: Path) -> Path:
    """The runtime's, so that the compiler checks each signature and structure against this version's."""
    for package in ("nvidia-cuda-runtime", "nvidia-cuda-runtime-cu12"):
        for distribution in metadata.distributions(name=package, path=[str(packages)]):
            (header,) = (file for file in distribution.files if file.name == "cuda_runtime_api.h")
            return Path(header.locate()).parent
    raise ImportError("the CUDA runtime's headers are missing: install cuda-toolkit[cudart,nvrtc]")


def _library(headers: Path) -> ctypes.CDLL:
    source = "".join(f'#include "{path.name}"\n' for path in sorted(build.SOURCES.glob("*.cpp")))
    texts = [*sorted(build.SOURCES.rglob("*.*")), headers / "cuda_runtime_api.h"]
    flags = ["-std=c++17", "-O1", "-Wall", "-Werror", "-Wl,-Bsymbolic", "-isystem", str(headers)]
    path = build.shared_library(source, "c++", flags, includes="".join(map(Path.read_text, texts)))
    return ctypes.CDLL(str(path))


def _ours(library: ctypes.CDLL, name: str):
    """CUDA's headers give some functions the suffix _v2, and which ones depends on the version."""
    stem = name.removesuffix("_v2")
    return next((library[each] for each in (name, stem, f"{stem}_v2") if hasattr(library, each)), None)


def _stubs(library: ctypes.CDLL, names, *flags: str) -> ctypes.CDLL:
    """A library that depends on ours, and has a stub for each of these functions that ours lacks.

    There are thousands, so they are written in assembly: a compiler would take seconds.
    """
    lines = [".section .note.GNU-stack", ".text"]
    for name in sorted(name for name in names if not hasattr(library, name)):
        lines += [f".globl {name}", f".type {name}, @function"]
        lines += [f"{name}: lea 1f(%rip), %rdi", "jmp unsupported@PLT", f'1: .asciz "{name}"']
    path = build.shared_library("\n".join([*lines, ""]), "assembler", [library._name, *flags])
    return ctypes.CDLL(str(path))


def _addresses(library: ctypes.CDLL, names) -> dict[str, ctypes.c_void_p]:
    names = list(names)
    stubs = _stubs(library, names)
    return {name: ctypes.cast(_ours(library, name) or stubs[name], ctypes.c_void_p) for name in names}


def _rewrite_tables(library: ctypes.CDLL) -> None:
    capsules = {name: item for table in _TABLES for name, item in import_module(table).__pyx_capi__.items()}
    for name, address in _addresses(library, filter(re.compile("cu").match, capsules)).items():
        ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsules[name]), address)


def _replace_libraries(library: ctypes.CDLL, folder: Path, headers: Path) -> None:
    """The loader takes a library that is loaded already for any other of the same name."""
    wanted = {"libcuda.so.1": set(re.findall(r"CUDAAPI (cu\w+)", (headers / "cuda.h").read_text()))}
    for name in ("cublas", "cusolver", "cusparse"):
        (module,) = folder.glob(f"libs/{name}.*.so")
        for function, soname in re.findall(r" U (cu\w+)@+(\S+)", _nm(module, "--dynamic")):
            wanted.setdefault(soname, set()).add(function)
    for soname, functions in wanted.items():
        _stubs(library, functions, f"-Wl,-soname,{soname},--default-symver")


def _overwrite_runtime(library: ctypes.CDLL, runtime: Path, own: dict[str, int]) -> None:
    entry = ctypes.cast(ctypes.CDLL(str(runtime), os.RTLD_LAZY).PyInit_runtime, ctypes.c_void_p)
    base, libc = entry.value - _symbols(runtime, "T")["PyInit_runtime"], ctypes.CDLL(None, use_errno=True)
    for name, target in _addresses(library, filter(re.compile(r"cuda[A-Z]\w*$").match, own)).items():
        start = base + own[name]
        jump = b"\x48\xb8" + bytes(target) + b"\xff\xe0"  # movabs $target, %rax; jmp *%rax
        page, access = start - start % mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
        if libc.mprotect(ctypes.c_void_p(page), ctypes.c_size_t(start + len(jump) - page), access):
            raise OSError(ctypes.get_errno(), "CuPy's copy of the runtime cannot be made writable")
        ctypes.memmove(start, jump, len(jump))


def _symbols(path: Path, kind: str) -> dict[str, int]:
    return {name: int(offset, 16) for offset, name in re.findall(rf"(?m)^(\w+) {kind} (\w+)$", _nm(path))}


def _nm(path: Path, *flags: str) -> str:
    return subprocess.run(["nm", *flags, path], capture_output=True, text=True, check=True).stdout


def _pointer(capsule) -> ctypes.c_void_p:
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.c_void_p(kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule)))
