"""`--distributed`: rank 0 runs the command, and the others serve it in silence until it has ended."""

import argparse
import logging
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from sbgpu.cli.console import Exit, complain
from sbgpu.cli.startup import prepare
from sbgpu.distributed.launcher import launched_rank, signals_set, world
from sbgpu.errors import InputError

if TYPE_CHECKING:
    from sbgpu.distributed.team import Team

_SECONDS_TO_PRINT = 0.5
"""A launcher may drop what rank 0 has still to say, once some rank has failed."""


def on_all_ranks(words: list[str], command: Callable[[list[str], object], int]) -> int:
    """The exit status is rank 0's. The others give 0, which launchers let pass."""
    try:
        communicator = world()
    except InputError as error:
        if launched_rank():
            time.sleep(_SECONDS_TO_PRINT)
        else:
            complain(error)
        return int(Exit.BAD_INPUT)
    stop, rank = threading.Event(), communicator.Get_rank()
    teams: list[Team] = []

    def lead(team: "Team") -> int:
        teams.append(team)
        try:
            return command(words, team)
        except SystemExit as exit_:
            return int(exit_.code or 0)
        except Exception:
            traceback.print_exc()
            return int(Exit.FAILED)

    if rank:
        logging.getLogger("sbgpu").addHandler(logging.NullHandler())
    try:
        with signals_set(stop) if rank else nullcontext():
            prepare(_threads(words))
            from sbgpu.distributed.team import together

            status = together(communicator, stop, lead) or 0
        if not any(team.lost for team in teams):
            return status
    except KeyboardInterrupt:
        status = int(Exit.INTERRUPTED)
        if not rank:
            complain("interrupted before there was a result")
    except Exception as error:
        status = int(Exit.FAILED)
        complain(f"rank {rank}: {error}")
    # An ordinary exit would wait for ranks that know nothing of it.
    time.sleep(_SECONDS_TO_PRINT)
    return communicator.Abort(status or int(Exit.FAILED))


def _threads(words: list[str]) -> int | None:
    """Before NumPy loads. Whatever is wrong with the words, rank 0 reports it later."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--threads", type=int)
    with suppress(argparse.ArgumentError):
        return max(parser.parse_known_args(words)[0].threads or 0, 0) or None
    return None
