"""Exit statuses and the two standard streams."""

import json
import math
import os
import sys
from contextlib import suppress
from enum import IntEnum
from typing import Any, TextIO


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


def say(text: str) -> None:
    """Write to standard error. A terminal that has gone, or a full disk under a log, must not end a run."""
    if sys.stderr is None:
        return
    try:
        sys.stderr.write(text)
        sys.stderr.flush()
    except OSError:
        silence(sys.stderr)


def complain(cause: object) -> None:
    say(f"sbgpu: error: {cause}\n")


def silence(stream: TextIO) -> None:
    """Python flushes its streams again at exit, and would report the same failure there."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def answer(text: str) -> None:
    """Write to standard output in one piece: `grep -q` or `head` may close the pipe after the first."""
    if sys.stdout is not None:
        sys.stdout.write(text + "\n")


def print_json(values: Any) -> None:
    answer(json.dumps(_finite(values), allow_nan=False, indent=2))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
