"""The commands `plan` and `score`, for full frequency plans. Only `plan` loads the solver."""

import math
import os
import threading
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sbgpu import __version__, planning
from sbgpu.cli.console import Exit, answer, complain, print_json
from sbgpu.cli.display import Display, showing_progress
from sbgpu.cli.instance import input_path
from sbgpu.cli.outcome import Outcome
from sbgpu.cli.outputs import Outputs
from sbgpu.cli.signals import stop_on_signals
from sbgpu.cli.solver_options import SETTINGS
from sbgpu.errors import InputError
from sbgpu.result import Progress, Status, format_bound
from sbgpu.settings import Settings
from sbgpu.storage.results import Destination, save_result

if TYPE_CHECKING:
    from sbgpu.planning.search import Step

_ROW = "{:>8} {:>15} {:>15}"
_HEADING = (
    "The search starts hot several times, so the current plan is often worse than the best.\n"
    + _ROW.format("seconds", "current plan", "best plan")
)
_MOST_LISTED = 10


def adjacent_origin(options: Namespace) -> dict[str, Any]:
    """What a result file says of its problem. Its fingerprint then tells which relaxation it belongs to."""
    return {"command": "fap", "adjacent": True} | ({"encoding": options.encoding} if options.encoding else {})


def score(options: Namespace) -> Exit:
    if options.file == options.plan == "-":
        raise InputError("standard input can hold the scenario or the plan, not both")
    scenario = planning.read_scenario(input_path(options.file), encoding=options.encoding)
    plan = planning.read_plan(input_path(options.plan), scenario, encoding=options.encoding)
    scored, notes = planning.score(plan), [*scenario.notes, *plan.notes]
    if options.json:
        print_json(scored.to_dict() | {"notes": notes, "version": __version__})
    else:
        answer("\n".join([str(scored), *(f"{'note':<12} {note}" for note in notes)]))
    return Exit.DONE


def plan(options: Namespace) -> Exit:
    outputs = Outputs(options, inputs=("file", "start"), may_share=[{"start", "solution"}])
    settings = {name: value for name in SETTINGS if (value := getattr(options, name, None)) is not None}
    Settings(**settings)
    with showing_progress(options.quiet) as display:
        display.begin("reading")
        scenario = planning.read_scenario(input_path(options.file), encoding=options.encoding)
        start, notes = None, list(scenario.notes)
        if options.start is not None:
            start = planning.read_plan(input_path(options.start), scenario, encoding=options.encoding)
            notes += start.notes
            if start.fixed.any():
                notes.append("the bound also covers plans that move the fixed carriers")
        with stop_on_signals(lambda: display.note("stopping; Ctrl-C again quits without a result")) as stop:
            size = f"{scenario.carriers:,} carriers, {scenario.channel_count:,} channels"
            display.note(f"sbgpu {__version__} plan: {size}")
            for note in notes:
                display.note(f"note: {note}")
            found = _search(scenario, start, settings, display, stop)
            display.begin("saving")
            _save(found, options, outputs, notes)
            display.begin("")
            display.erase()
            for failure in outputs.failures:
                complain(failure)
            if found.plan is None:
                complain(_no_plan(found))
            if options.json:
                print_json(_to_dict(found, notes))
            else:
                answer(("" if options.quiet else "\n") + _summary(found, notes))
    failed = outputs.failures or found.plan is None
    return Exit.INTERRUPTED if stop.is_set() else Exit.FAILED if failed else Exit.DONE


def _search(
    scenario: planning.Scenario,
    start: planning.Plan | None,
    settings: dict[str, Any],
    display: Display,
    stop: threading.Event,
) -> "planning.Planning":
    def show(step: "Step | Progress") -> None:
        if isinstance(step, Progress):
            display.iteration(step)
            return
        current = "-" if step.current is None else f"{step.current:.7g}"
        best = f"{step.broken:,} broken" if step.best is None else f"{step.best:.7g}"
        display.row(_HEADING, _ROW.format(f"{step.seconds:.1f}", current, best))

    display.begin("setting up")
    return planning.find_plan(scenario, start=start, callback=show, stop=stop, **settings)


def _save(found: "planning.Planning", options: Namespace, outputs: Outputs, notes: list[str]) -> None:
    if (best := found.plan) is not None:
        outputs.write("solution", lambda path: planning.write_plan(best, path))
    elif options.solution is not None:
        notes.append(f"{options.solution} was not written")
    outputs.write(
        "output", lambda path: save_result(found.result, Destination(path, adjacent_origin(options)))
    )
    if options.plot is not None:
        from sbgpu.cli.plot import draw_planning

        name = "standard input" if options.file == "-" else os.path.basename(options.file)
        outputs.write("plot", lambda path: draw_planning(found, name, path))


def _no_plan(found: "planning.Planning") -> str:
    cells = list(dict.fromkeys(cell for conflict in found.conflicts for cell in conflict.cells))
    names = ", ".join(cells[:_MOST_LISTED]) + (
        f" and {len(cells) - _MOST_LISTED:,} more" * (len(cells) > _MOST_LISTED)
    )
    proved = ", and the relaxation proves that none exists" * (found.bound is None)
    return f"no plan that keeps the hard rules was found{proved}; the cells in conflict: {names}"


def _to_dict(found: "planning.Planning", notes: list[str]) -> dict[str, Any]:
    """The keys of every solving command, which describe the relaxation, and those of the plan."""
    result = found.result
    status = Status.INTERRUPTED if found.interrupted else result.status
    timings = result.timings | {"search": found.seconds - result.seconds}
    shown = replace(result, status=status, bound=found.bound, seconds=found.seconds, timings=timings)
    parts = found.score.to_dict() if found.score else {}
    return Outcome(shown, notes).to_dict() | {
        "solution_value": found.value,
        "solution_gap": found.gap,
        **{key: parts.get(key) for key in ("co_channel", "adjacent_channel", "worst_cells")},
        "start_value": None if found.start_score is None else found.start_score.total,
        "conflicts": [conflict._asdict() for conflict in found.conflicts],
    }


def _summary(found: "planning.Planning", notes: list[str]) -> str:
    result, lines = found.result, []
    if found.score is None:
        lines.append(("plan", "none was found that keeps the hard rules"))
        lines += [("conflict", conflict.message) for conflict in found.conflicts]
    else:
        parts = f"co-channel {found.score.co_channel:.7g}, adjacent {found.score.adjacent_channel:.7g}"
        lines.append(("plan", f"{found.value:.10g} ({parts}); no hard rule is broken"))
    if (start := found.start_score) is not None:
        lines.append(
            (
                "start",
                f"{start.total:.10g}"
                + f", with {len(start.violations):,} broken rules" * (not start.feasible),
            )
        )
    kind = str(result.bound_kind)
    if result.failure_probability:
        kind += f", wrong with probability at most {result.failure_probability:g}"
    if found.bound is None:
        lines.append(("lower bound", "no plan exists: the relaxation is infeasible"))
    else:
        lines.append(("lower bound", f"{format_bound(found.bound, 'min')} ({kind})"))
    if found.gap is not None:
        lines.append(("gap", f"no plan can be more than {math.ceil(1e4 * found.gap) / 1e4:.2%} better"))
    lines.append(("bound status", f"{result.status}; {result.message}"))
    stopped = "; interrupted" * found.interrupted
    lines.append(("time", f"{found.seconds:.2f} s, of which the bound took {result.seconds:.2f} s{stopped}"))
    lines += [("note", note) for note in notes]
    return "\n".join(f"{name:<12} {text}" for name, text in lines)
