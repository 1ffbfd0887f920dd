"""The file to send. It is replaced whole after every measurement, so it is valid whenever the run stops."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

import sbgpu
from bench.case import Record
from bench.measure.machine import describe

_KIND = "sbgpu gpu-report"
_VARIABLES = ("CUPY_", "NVIDIA_TF32_", "CUDA_VISIBLE_DEVICES", "CUDA_LAUNCH_BLOCKING", "CUDA_MODULE_LOADING")
_NOTABLE_LOSS = 1.25


class Document:
    def __init__(self, path: Path, *, small: bool) -> None:
        _check_target(path)
        self.path, self.problems = path, list[str]()
        self._parts: dict[str, list[Record]] = {}
        self._content: Record = {
            "kind": _KIND,
            "format": 1,
            "date": datetime.now(UTC).isoformat(timespec="seconds"),
            "small": small,
            "complete": False,
            "problems": self.problems,
            "machine": describe(),
            "variables": {name: value for name, value in os.environ.items() if name.startswith(_VARIABLES)},
            "parts": self._parts,
        }

    def add(self, part: str, record: Record) -> None:
        """A record has a `name`. If `ok` is false, `error` says why."""
        self._parts.setdefault(part, []).append(record)
        if not record.get("ok", True):
            self.problems.append(f"{part}: {record['name']}: {record['error']}")
        self.save()

    def finish(self) -> None:
        if len(solves := self._solves()) == 2:
            self.add("comparison", compare(*solves))
        self._content["complete"] = True
        self.save()

    def save(self) -> None:
        text = json.dumps(self._content, allow_nan=False, indent=1)
        # Tracebacks hold paths, and the home folder's name is usually the user's.
        if len(home := os.path.expanduser("~")) > 1:
            text = text.replace(json.dumps(home + os.sep)[1:-1], "~/")
        draft = self.path.with_name(f".{self.path.name}.new")
        draft.write_text(text + "\n", encoding="utf-8")
        draft.replace(self.path)

    def summary(self) -> str:
        checks, timed = self._parts.get("operations", []), self._parts.get("thresholds", [])
        losses = [record["loss"] for record in timed if "loss" in record]
        lines = [record["card"] for record in self._parts.get("device", []) if "card" in record]
        if passed := [record["ok"] for record in checks if "width" in record]:
            lines.append(f"{sum(passed)} of {len(passed)} operations agree with NumPy.")
        if losses:
            slow = sum(loss > _NOTABLE_LOSS for loss in losses)
            lines.append(
                f"In {slow} of {len(losses)} timings, a route that sbgpu did not take is much faster."
            )
        for solve in self._solves():
            lines.append("{name}: {status} after {seconds:.1f} s, with the bound {bound}".format(**solve))
        lines += [f"FAILED {problem}" for problem in self.problems[:10]]
        state = "" if self._content["complete"] else ", although the run did not finish"
        return "\n".join([*lines, f"Please send {self.path} to the developers{state}."])

    def _solves(self) -> list[Record]:
        records = (record for part in ("gpu solve", "cpu solve") for record in self._parts.get(part, []))
        return [record for record in records if record.get("bound") is not None]


def compare(gpu: Record, cpu: Record) -> Record:
    """Each bound is below the optimum, so it must be below what the other solve says that the optimum is."""
    record: Record = {"name": "the two bounds", "ok": True}
    for one, other in ((gpu, cpu), (cpu, gpu)):
        if other["status"] == "optimal" and one["bound"] > other["bound"] + other["allowed_gap"]:
            record |= {"ok": False, "error": f"{other['name']} is `optimal`, but {one['name']} proved more"}
        if other["feasible_objective"] is not None and one["bound"] > other["feasible_objective"]:
            record |= {"ok": False, "error": f"the bound on {one['name']} is above a feasible value"}
    if gpu["status"] == cpu["status"] == "optimal":
        record["speedup"] = cpu["seconds"] / gpu["seconds"]
    return record


def _check_target(path: Path) -> None:
    """Before any work, and without touching the file."""
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise sbgpu.InputError(
            f"{path.parent} is not a folder that can be written to: choose another --output"
        )
    if path.exists():
        try:
            ours = path.is_file() and json.loads(path.read_bytes())["kind"] == _KIND
        except (OSError, ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise sbgpu.InputError(f"{path} holds something else: choose another --output")
