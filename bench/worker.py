"""Do one job in a process of its own. The working folder holds the job and receives the records."""

import json
import signal
from dataclasses import replace
from pathlib import Path

from bench.case import Case, Job
from bench.measure import kernels, machine, solving, startup
from bench.peers.contest import contest

_MEASURES = {
    "solve": solving.solve,
    "early": solving.early,
    "warm": solving.warm,
    "growth": solving.growth,
    "reference": solving.reference,
    "kernels": kernels.rates,
    "startup": startup.startup,
    "eigh": machine.eigh,
}


def main() -> None:
    # A shell starts background commands with this signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    fields = json.loads(Path("job.json").read_text())
    job = replace(Job(**fields), case=Case(**fields["case"]))
    measure = _MEASURES[job.case.measure] if job.solver == "sbgpu" else contest
    with open("records.jsonl", "w") as stream:
        for record in measure(job):
            print(json.dumps(record, default=lambda number: number.item()), file=stream, flush=True)


if __name__ == "__main__":
    main()
