"""The entry point: parse, run one command, and turn errors into one line and an exit status."""

import io
import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import takewhile

from sbgpu.cli.arguments import build_parser
from sbgpu.cli.console import Exit, complain, silence
from sbgpu.cli.startup import prepare
from sbgpu.errors import DeviceError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else list(arguments)
    # Even a bad flag must be reported by one rank only, so this cannot wait for the parser.
    if "--distributed" in takewhile(lambda word: word != "--", words):
        from sbgpu.cli.ranks import on_all_ranks

        return on_all_ranks(words, _command)
    return _command(words, None)


def _command(words: list[str], team: object) -> int:
    options = build_parser().parse_args(words)
    options.team = team
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        prepare(getattr(options, "threads", None))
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
