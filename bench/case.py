"""What is to be measured, and the job that hands it to a worker process."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import sbgpu

Record = dict[str, Any]
"""One row of the results."""


@dataclass(frozen=True, kw_only=True)
class Case:
    name: str
    measure: str = "solve"
    source: str = ""
    """A file in the data folder, or with `generator` a function of `sbgpu.generate`."""
    generator: dict[str, Any] | None = None
    """That function's keywords."""
    command: str = ""
    """The model, in the words of the command line and of references.tsv."""
    tol: float = 1e-4
    time_limit: float = 120.0
    eigh_limit: float | None = None
    """The time limit in eighs, in place of `time_limit`."""
    levels: tuple[float, ...] = ()
    """Bounds to be passed, weakest first. They take the place of `tol` as the goal."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Keywords of `sbgpu.solve` that define the case."""


@dataclass(frozen=True, kw_only=True)
class Job:
    case: Case
    solver: str = "sbgpu"
    data: str | None = None
    device: str = "cpu"
    threads: int = 1
    time_limit: float = 120.0
    stop_at_level: bool = False
    peer_defaults: bool = False
    program: str | None = None
    reference: tuple[float | None, float | None] = (None, None)
    """The optimum lies between these."""

    def graph(self) -> sbgpu.Graph:
        if self.case.generator is not None:
            return self._generated()
        return sbgpu.io.read_graph(self._path(), kind="fap" if self.model == "fap" else "graph")

    def problem(self, graph: sbgpu.Graph | None = None) -> sbgpu.Problem:
        """The case's problem, or the same model on another graph."""
        if self.model == "solve":
            return sbgpu.io.read_problem(self._path()) if self.case.generator is None else self._generated()
        graph, command, models = graph or self.graph(), self.case.command, sbgpu.models
        if self.model == "fap":
            return models.frequency_assignment(graph, pairs="all" if "--pairs all" in command else "edges")
        if self.model == "theta":
            return models.lovasz_theta(graph, complement="--complement" in command)
        return {"maxcut": models.max_cut, "bisect": models.bisection}[self.model](graph)

    def settings(self, **changes: Any) -> dict[str, Any]:
        shared = {"device": self.device, "threads": self.threads, "time_limit": self.time_limit}
        return shared | {"tol": self.case.tol} | self.case.settings | changes

    @property
    def model(self) -> str:
        return self.case.command.partition(" ")[0]

    def _path(self) -> Path:
        return Path(self.data or "") / self.case.source

    def _generated(self) -> Any:
        return getattr(sbgpu.generate, self.case.source)(**self.case.generator or {})
