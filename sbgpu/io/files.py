"""Bytes in and text out, with compression."""

import bz2
import gzip
import io
import lzma
import os
import re
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from sbgpu import limits
from sbgpu.errors import InputError

FileName = str | os.PathLike[str]

_PIECE = 2**24
_ROWS_AT_ONCE = 2**16
_MEMORY_PER_BYTE = 8
"""A file, its text and the arrays made from it, for lines of a usual length."""
_MOST_LAYERS = 3
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ\0": lzma}
_SUFFIXES: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_UNREADABLE = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Office document: save the sheet as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it, or use gzip, bzip2 or xz",
    rb"(?s).{257}ustar[ \0]": "a tar archive: unpack it",
    rb"version https://git-lfs": "a Git LFS pointer: fetch the data with git lfs pull",
}


def name_of(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}")
    return os.fsdecode(path)


def read_bytes(path: FileName) -> bytes:
    """The content, decompressed. The file is read once from its start, so it may be a pipe."""
    name = name_of(path)
    try:
        with open(name, "rb") as stream:
            check_size(name, os.fstat(stream.fileno()).st_size)
            data = _drain(name, stream)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    # A browser may compress a download a second time.
    for _ in range(_MOST_LAYERS):
        for mark, module in _COMPRESSED.items():
            if re.match(mark, data):
                try:
                    data = _drain(name, module.open(io.BytesIO(data)))
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    raise InputError(
                        f"{name}: the compressed data is damaged or cut short: {error}"
                    ) from None
                break
    for mark, what in _UNREADABLE.items():
        if re.match(mark, data):
            raise InputError(f"{name}: this is {what}")
    return data


def _drain(name: str, stream: Any) -> bytes:
    data = io.BytesIO()
    while piece := stream.read(_PIECE):
        data.write(piece)
        check_size(name, data.tell())
    return data.getvalue()


def check_size(name: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        limit = limits.format_bytes(limits.MAX_FILE_BYTES)
        raise InputError(f"{name}: the content is larger than the limit of {limit}")
    limits.require_memory(_MEMORY_PER_BYTE * size, f"{name}: reading {limits.format_bytes(size)} or more")


@contextmanager
def writing(target: FileName | TextIO) -> Iterator[TextIO]:
    """A text stream, compressed if the name says so. An older file stays whole until the new one is."""
    if not isinstance(target, str | os.PathLike) and hasattr(target, "write"):
        yield target
        return
    name = name_of(target)
    opener = _SUFFIXES[suffix].open if (suffix := Path(name).suffix.lower()) in _SUFFIXES else open
    try:
        if os.path.exists(name) and not os.path.isfile(name):
            with opener(name, "wt", encoding="utf-8", newline="\n") as stream:
                yield stream
            return
        final = Path(os.path.realpath(name))
        draft = final.parent / f".sbgpu-{secrets.token_hex(8)}"
        try:
            with opener(draft, "xt", encoding="utf-8", newline="\n") as stream:
                yield stream
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{name}: cannot be written: {error.strerror or error}") from None


def write_rows(stream: TextIO, *columns: np.ndarray) -> None:
    """A line for each row. Numbers get the shortest text that reads back exactly."""
    template = " ".join(["%s"] * len(columns)) + "\n"
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        rows = zip(*(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns), strict=True)
        stream.write("".join(map(template.__mod__, rows)).replace(".0\n", "\n"))
