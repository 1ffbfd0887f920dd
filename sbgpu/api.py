"""`sbgpu.solve`: join the settings, a method and the files to one run."""

import logging
import math
import os
import threading
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, overload

from sbgpu.backends.select import select_backend
from sbgpu.clock import Clock
from sbgpu.driver.choice import Choice
from sbgpu.driver.run import Hooks, Run
from sbgpu.errors import DeviceError, InputError
from sbgpu.host import blas_threads
from sbgpu.problem.sdp import Problem, Separator
from sbgpu.result import Progress, Result
from sbgpu.settings import Settings
from sbgpu.storage.results import check_writable, load_result, save_result

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from sbgpu.distributed.team import Team

_log = logging.getLogger("sbgpu")


@overload
def solve(
    problem: Problem,
    *,
    warm_start: Result | None = None,
    separator: Separator | None = None,
    callback: Callable[[Progress], object] | None = None,
    stop: threading.Event | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    communicator: None = None,
    **settings: Any,
) -> Result: ...


@overload
def solve(problem: Problem | None, *, communicator: "Intracomm", **arguments: Any) -> Result | None: ...


def solve(
    problem: Problem | None,
    *,
    warm_start: Result | None = None,
    separator: Separator | None = None,
    callback: Callable[[Progress], object] | None = None,
    stop: threading.Event | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    communicator: Any = None,
    **settings: Any,
) -> Result | None:
    """Solve the problem. However the run ends, the result's bound is valid.

    `settings` are `tol`, `abs_tol`, `method`, `time_limit`, `max_iter`, `device`, `threads`, `seed`,
    `refine_steps`, `certify`, `trace_bound`, `metric`, `bundle_size` and `max_width`. `warm_start` is a
    result for a problem of the same order. `separator` adds cuts as the run goes. `callback` sees each
    iteration. A true value from it, setting `stop`, or Ctrl-C ends the run with status `interrupted`.
    `checkpoint` is a file that is kept up to date, and `resume` one to carry on from.

    With an mpi4py `communicator`, all its ranks make this call and share the work. Rank 0's arguments count,
    and it gets the result. The others may pass None for the problem, and get None.
    """
    work = partial(_solve, problem, warm_start, separator, callback, stop, checkpoint, resume, settings)
    if communicator is None:
        return work(None)
    from sbgpu.distributed.launcher import signals_set
    from sbgpu.distributed.team import Team, together

    if isinstance(communicator, Team):
        # The command line keeps its ranks for as long as the command lasts, and handles the signals.
        return work(communicator)
    stop = stop or threading.Event()

    def lead(team: Team) -> Result:
        with signals_set(stop, twice_raises=True):
            return work(team)

    return together(communicator, stop, lead)


def _solve(
    problem: Problem | None,
    warm_start: Result | None,
    separator: Separator | None,
    callback: Callable[[Progress], object] | None,
    stop: threading.Event | None,
    checkpoint: str | os.PathLike[str] | None,
    resume: str | os.PathLike[str] | None,
    settings: dict[str, Any],
    team: "Team | None",
) -> Result:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a sbgpu.Problem, not {type(problem).__name__}")
    names = [field.name for field in fields(Settings)]
    if unknown := sorted(set(settings) - set(names)):
        raise InputError(f"unknown setting {unknown[0]!r}: the settings are {', '.join(names)}")
    if warm_start is not None and resume is not None:
        raise InputError("give warm_start or resume, not both")
    if warm_start is not None and not isinstance(warm_start, Result):
        raise InputError(f"warm_start must be a Result, not {type(warm_start).__name__}")
    chosen = Settings(**settings) if team is None else Settings(**settings).for_ranks()
    save = None if checkpoint is None else _Checkpoint(checkpoint)
    earlier = warm_start if resume is None else _saved_run(resume, problem)
    clock = Clock(chosen.time_limit, stop)
    threads = chosen.threads
    if team is not None:
        from sbgpu.distributed.devices import find_seats, share_cores

        team.follow(clock)
        threads = threads or share_cores(find_seats(team))[0]
    hooks = Hooks([hook for hook in (problem.separator, separator) if hook is not None], callback, save)
    if hooks.separators and chosen.metric not in ("auto", "none", "diagonal"):
        raise InputError(
            f"the {chosen.metric} metric cannot take a separator's cuts: use the diagonal metric"
        )
    choice = Choice(problem, chosen, clock, hooks, partial(_bundle, problem, chosen, clock, team))
    with blas_threads(threads):
        result = choice.solve(earlier, resume is not None)
    if save is not None and (failure := save(result)):
        result = replace(result, message="; ".join(filter(None, [result.message, failure])))
    return result


def _bundle(
    problem: Problem,
    settings: Settings,
    clock: Clock,
    team: "Team | None",
    hooks: Hooks,
    earlier: Result | None,
    resume: bool,
    begun: Callable[[Run], object],
) -> Result:
    select: Callable[..., Any] = select_backend
    if team is not None and team.size > 1:
        from sbgpu.distributed.backend import select_backends

        select = partial(select_backends, team)

    def run_on(device: str, terms: float) -> Result:
        with clock.timing("set-up"):
            backend = select(device, settings.threads, terms=terms, time_limit=settings.time_limit)
        begun(run := Run(problem, settings, backend, clock, hooks))
        return run.solve(earlier, resume)

    try:
        return run_on(settings.device, math.inf if hooks.separators else _terms(problem))
    except DeviceError as error:
        if settings.device != "auto":
            raise
        _log.warning("using the CPU: %s", error)
        return run_on("cpu", math.inf)


def _terms(problem: Problem) -> int:
    sizes = (family.terms.values.size + family.terms.vectors.size for family in problem.constraints)
    return problem.n + problem.cost.values.size + problem.cost.vectors.size + sum(sizes)


class _Checkpoint:
    """A failed write must not cost the run, so it is only reported."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        check_writable(path)
        self.path = path

    def __call__(self, result: Result) -> str | None:
        try:
            save_result(result, self.path)
        except (OSError, InputError) as error:
            _log.warning("%s", failure := f"the checkpoint was not updated: {error}")
            return failure
        return None


def _saved_run(path: str | os.PathLike[str], problem: Problem) -> Result:
    saved = load_result(path)
    if reason := problem.mismatch(saved.fingerprint):
        raise InputError(f"{os.fspath(path)}: this checkpoint belongs to another problem: {reason}")
    return saved
