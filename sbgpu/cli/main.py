"""The entry point: parse, run one command, and turn errors into one line and an exit status."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from sbgpu.cli.arguments import build_parser
from sbgpu.cli.console import Exit, complain, silence
from sbgpu.errors import DeviceError, InputError

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    # BLAS reads these once, when NumPy loads it.
    if getattr(options, "threads", None) and "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(options.threads)))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(options)
        sys.stdout.flush()
        return int(status)
    except InputError as error:
        complain(error)
        return int(Exit.BAD_INPUT)
    except KeyboardInterrupt:
        complain("interrupted before there was a result")
        return int(Exit.INTERRUPTED)
    except DeviceError as error:
        complain(error)
    except MemoryError as error:
        complain(f"out of memory: {error}".removesuffix(": "))
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            complain(error)
        silence(sys.stdout)
    return int(Exit.FAILED)


def _run(options: Namespace) -> Exit:
    from sbgpu.cli import tools

    if options.command in tools.COMMANDS:
        return tools.COMMANDS[options.command](options)
    from sbgpu.cli.solving import run

    return run(options)
