"""The results folder. Every file is replaced whole, so a stopped run leaves readable ones."""

import csv
import io
import json
from pathlib import Path

import sbgpu
from bench.case import Record
from bench.report import markdown

FORMAT = 1


class Store:
    """Keeps what the folder holds. A new measurement replaces that of the same suite, case and solver."""

    def __init__(self, folder: Path, run: Record) -> None:
        self.folder, path = folder, folder / "results.json"
        self.runs: list[Record] = []
        self.records: list[Record] = []
        try:
            (folder / "logs").mkdir(parents=True, exist_ok=True)
            if path.exists():
                saved = json.loads(path.read_text())
                if saved["format"] != FORMAT:
                    raise ValueError
                self.runs, self.records = saved["runs"], saved["records"]
        except OSError as error:
            raise sbgpu.InputError(f"{folder}: {error.strerror}") from None
        except (KeyError, TypeError, ValueError):
            raise sbgpu.InputError(f"{path} holds something else: choose another --output") from None
        self.runs.append(run)

    def find(self, suite: str, case: str, solver: str) -> list[Record]:
        return [r for r in self.records if (r["suite"], r["case"], r["solver"]) == (suite, case, solver)]

    def add(self, records: list[Record]) -> None:
        old = self.find(*(records[0][key] for key in ("suite", "case", "solver")))
        self.records = [record for record in self.records if record not in old]
        self.records += [record | {"run": len(self.runs) - 1} for record in records]
        content = {"format": FORMAT, "runs": self.runs, "records": self.records}
        self._write("results.json", json.dumps(content, allow_nan=False, indent=1))
        self._write("results.csv", self._table())
        self._write("results.md", markdown(self.runs, self.records))

    def _table(self) -> str:
        rows = []
        for record in self.records:
            run = {key: value for key, value in self.runs[record["run"]].items() if key != "programs"}
            rows.append(_flattened(record | {"run_info": run}))
        text = io.StringIO()
        names = sorted(dict.fromkeys(name for row in rows for name in row), key=lambda name: "." in name)
        writer = csv.DictWriter(text, names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    def _write(self, name: str, text: str) -> None:
        draft = self.folder / f".{name}.new"
        draft.write_text(text, encoding="utf-8")
        draft.replace(self.folder / name)


def _flattened(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif not isinstance(value, list | tuple):
            flat[prefix + key] = value
    return flat
