"""Compile shared libraries, and keep them on disk under a hash of all that went into them."""

import fcntl
import hashlib
import os
import platform
import subprocess
import tempfile
from functools import cache
from pathlib import Path

SOURCES = Path(__file__).with_name("library")


@cache
def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sbgpu-ptx")
    folder = Path(os.environ.get("SBGPU_PTX_CACHE") or default)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def shared_library(source: str, language: str, flags: list[str], *, includes: str = "") -> Path:
    """`includes` is the text of whatever the source includes and may change."""
    key = hashlib.sha256(repr((source, flags, includes, platform.node())).encode()).hexdigest()[:32]
    target = cache_folder() / f"{key}.so"
    if not target.exists():
        # Processes that run side by side often want the same library at the same time.
        with open(target.with_suffix(".lock"), "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                _compile(source, language, flags, target)
        target.with_suffix(".lock").unlink(missing_ok=True)
    return target


def _compile(source: str, language: str, flags: list[str], target: Path) -> None:
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        command = ["g++" if language == "c++" else "gcc", "-shared", "-fPIC", "-pipe", f"-I{SOURCES}"]
        command += ["-x", language, "-", "-x", "none", *flags, "-o", f"{scratch}/new.so"]
        done = subprocess.run(command, input=source, text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stderr[:4000]}")
        os.replace(f"{scratch}/new.so", target)
