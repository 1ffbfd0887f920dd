"""One part of the report: `python -m bench.gpu_report.worker PART SIZES` prints a line for each record."""

import faulthandler
import json
import os
import signal
import sys
import traceback
from collections.abc import Iterator

from bench.case import Record
from bench.gpu_report import checks, rates, thresholds
from bench.gpu_report.sizes import FULL, SMALL, Sizes

_PARTS = {
    "device": checks.device,
    "operations": checks.every_operation,
    "rates": rates.rates,
    "thresholds": thresholds.thresholds,
    "gpu solve": lambda sizes: checks.solve(sizes, "gpu"),
    "cpu solve": lambda sizes: checks.solve(sizes, "cpu"),
}


def records(part: str, sizes: Sizes) -> Iterator[Record]:
    try:
        yield from _PARTS[part](sizes)
    except Exception as error:
        yield checks.failure("the rest of this part", error) | {"traceback": traceback.format_exc()}


def main(part: str, sizes: str) -> None:
    faulthandler.enable()
    # Ctrl-C reaches this process too. A solve would take it for a request to finish, and report a result.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a library prints goes to the log, and not among the records.
    with os.fdopen(os.dup(1), "w") as stream:
        os.dup2(2, 1)
        for record in records(part, SMALL if sizes == "small" else FULL):
            print(json.dumps(record, default=lambda number: number.item()), file=stream, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
