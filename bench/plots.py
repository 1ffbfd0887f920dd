"""Pictures of one suite: the bound against time, and the performance profile."""

import math
from pathlib import Path
from typing import Any

from bench.case import Record
from bench.peers.contest import PEERS
from bench.report import grouped, seconds_to_goal

_COLOURS = {solver: f"C{number}" for number, solver in enumerate(["sbgpu", *PEERS])}
_PANELS_ACROSS = 4


def draw(suite: str, records: list[Record], folder: Path) -> None:
    from matplotlib.figure import Figure

    records = [record for record in records if record["suite"] == suite and record["measure"] == "solve"]
    if cases := grouped((record for record in records if record.get("trace")), "case"):
        across = min(_PANELS_ACROSS, len(cases))
        down = math.ceil(len(cases) / across)
        figure = Figure(figsize=(1 + 4 * across, 0.5 + 3 * down), layout="constrained")
        legend: dict[str, Any] = {}
        for number, rows in enumerate(cases.values(), 1):
            legend |= _bounds(figure.add_subplot(down, across, number), rows)
        figure.legend(
            handles=list(legend.values()), loc="outside upper center", ncols=1 + across, frameon=False
        )
        figure.savefig(folder / f"{suite}-bounds.png", dpi=110)
    if ratios := profile(records):
        figure = Figure(figsize=(7, 4), layout="constrained")
        _profile(figure.add_subplot(title=suite), ratios)
        figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(folder / f"{suite}-profile.png", dpi=110)


def profile(records: list[Record]) -> dict[str, list[float]]:
    """Dolan and More's ratios of each solver's time to the best, on the cases with more than one solver."""
    cases = [rows for rows in grouped(records, "case").values() if len(rows) > 1]
    ratios: dict[str, list[float]] = {row["solver"]: [] for rows in cases for row in rows}
    for rows in cases:
        times = {row["solver"]: seconds for row in rows if (seconds := seconds_to_goal(row))}
        for solver, own in ratios.items():
            own.append(times[solver] / min(times.values()) if solver in times else math.inf)
    return ratios


def _bounds(axes: Any, rows: list[Record]) -> dict[str, Any]:
    """With a reference and no levels, the error is drawn in place of the bound."""
    first = rows[0]
    levels = [float(level) for level in first.get("levels", {})]
    best = first["reference_high" if first["sense"] == "min" else "reference_low"]
    relative = best is not None and not levels
    reach = max(map(abs, levels), default=0.0) / 2 or math.inf
    low, high = min(levels, default=0.0) - reach, max(levels, default=0.0) + reach

    def points(row: Record, key: str) -> tuple[list[float], list[float]]:
        values = [value for _, value in row[key]]
        if relative:
            values = [max(abs(value - best) / (abs(value) + row["scale"]), 1e-10) for value in values]
        return [seconds for seconds, _ in row[key]], [min(max(value, low), high) for value in values]

    lines = {}
    for row in rows:
        solver, colour = row["solver"], _COLOURS[row["solver"]]
        style = {"drawstyle": "steps-post", "marker": "o", "markersize": 4}
        (lines[solver],) = axes.plot(*points(row, "trace"), label=solver, color=colour, **style)
        if row.get("estimates"):
            label = "sbgpu's unchecked estimate"
            (lines[label],) = axes.plot(
                *points(row, "estimates"), "--", label=label, color=colour, linewidth=1
            )
    for goal in [first["tol"]] if relative else levels:
        axes.axhline(goal, color="grey", linestyle=":", linewidth=1)
    axes.set(title=first["case"], xlabel="seconds", xscale="log", yscale="log" if relative else "linear")
    axes.set_ylabel("relative error of the bound" if relative else "bound" + ", clipped" * bool(levels))
    times = tuple(seconds for row in rows for seconds, _ in [*row["trace"], *row.get("estimates", ())])
    axes.set_xlim(
        10 ** math.floor(math.log10(max(min(times), 1e-4) / 1.2)), max(2 * max(times), 12 * min(times))
    )
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    return lines


def _profile(axes: Any, ratios: dict[str, list[float]]) -> None:
    end = 2 * max([2.0, *(ratio for own in ratios.values() for ratio in own if ratio < math.inf)])
    for solver, own in ratios.items():
        steps = [1.0, *sorted(ratio for ratio in own if ratio < math.inf), end]
        shares = [sum(ratio <= step for ratio in own) / len(own) for step in steps]
        width = 2.8 if solver == "sbgpu" else 1.4
        axes.step(steps, shares, where="post", label=solver, color=_COLOURS[solver], linewidth=width)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        xlim=(1, end), ylim=(-0.02, 1.02), xlabel="time over the fastest solver's", ylabel="share of cases"
    )
