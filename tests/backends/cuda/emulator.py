"""Build CUDA source with g++ and emulator.h, and launch its kernels with checked arguments."""

import ctypes
import os
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from sbgpu.backends.cuda.launch import instances, kernel_folder
from tests.backends.cuda.tools import program

_FLAGS = "-std=c++17 -O1 -g1 -shared -fPIC -fvisibility=hidden -fcf-protection=none -fno-strict-aliasing"
_SANITIZE = "-fsanitize=address --param asan-stack=0"


class Library:
    def __init__(self, code, names, *, sanitize=False):
        lines = [f'#include "{Path(__file__).with_suffix(".h")}"', code]
        lines += [f"EMULATE({number}, {name})" for number, name in enumerate(names)]
        flags = f"{_FLAGS} {_SANITIZE if sanitize else ''}".split()
        with tempfile.TemporaryDirectory() as folder:
            target = f"{folder}/kernels.so"
            command = [program("g++"), *flags, f"-I{kernel_folder()}", "-x", "c++", "-", "-o", target]
            built = subprocess.run(
                command, input="\n".join(lines), text=True, capture_output=True, env=_clean()
            )
            assert built.returncode == 0, built.stderr
            library = ctypes.CDLL(target)
        self.kernels = {}
        for number, name in enumerate(names):
            signature = library[f"signature_{number}"]
            signature.restype = ctypes.c_char_p
            self.kernels[name] = signature().decode(), library[f"launch_{number}"]

    def launch(self, name, blocks, threads, arguments, *, reverse=False):
        letters, run = self.kernels[name]
        if not (0 < blocks < 2**31 and 0 < threads <= 1024 and threads % 32 == 0):
            raise ValueError(f"{name}: {blocks} blocks of {threads} threads cannot be launched")
        if len(arguments) != len(letters):
            raise TypeError(f"{name} takes {len(letters)} arguments, not {len(arguments)}")
        packed = b"".join(_pack(name, *pair) for pair in zip(letters, arguments, strict=True))
        if not run(blocks, threads, packed, reverse):
            raise AssertionError(f"{name}: the threads did not all reach the same shuffle or barrier")


def _pack(name, letter, argument):
    if letter in "SD":
        if type(argument) is (int if letter == "S" else float):
            return struct.pack("q" if letter == "S" else "d", argument)
    elif isinstance(argument, np.ndarray) and (
        letter == "V" or (argument.dtype == letter and argument.flags.c_contiguous)
    ):
        return struct.pack("P", argument.ctypes.data)
    raise TypeError(f"{name}: {argument!r} does not fit a parameter of type {letter}")


def _clean():
    """The compiler itself need not run under the sanitizer."""
    return {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}


@cache
def kernels(sanitize=False):
    code = "\n".join(f'#include "{file}"' for file in sorted(set(instances().values())))
    return Library(code, list(instances()), sanitize=sanitize)
