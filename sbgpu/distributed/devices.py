"""Open the same back end on every rank: a card of its own, or a share of its machine's cores."""

import logging
import os
import socket
import threading
from collections import Counter
from importlib import import_module
from typing import Any, NamedTuple

from sbgpu import __version__
from sbgpu.backends.select import select_backend
from sbgpu.distributed.fabric import HostFabric
from sbgpu.distributed.nccl import NcclFabric, load_nccl
from sbgpu.distributed.team import Each, Rank, RankError, Team
from sbgpu.errors import DeviceError, InputError
from sbgpu.host import available_threads, blas_threads, installed

_log = logging.getLogger("sbgpu")


class Seat(NamedTuple):
    """Where a rank runs."""

    machine: str
    cores: frozenset[int]
    version: str
    has_cupy: bool


def find_seats(team: Team) -> list[Seat]:
    seats = team.run(_seats)
    if len(versions := {seat.version for seat in seats}) > 1:
        raise InputError(f"the ranks run different versions of sbgpu: {', '.join(sorted(versions))}")
    return seats


def share_cores(seats: list[Seat]) -> list[int]:
    """Each rank's threads, when a core is shared evenly by the ranks that may use it."""
    users = Counter((seat.machine, core) for seat in seats for core in seat.cores)
    return [max(1, int(sum(1 / users[seat.machine, core] for core in seat.cores) + 1e-9)) for seat in seats]


def open_backends(
    team: Team, device: str, threads: int | None, terms: float, time_limit: float | None
) -> None:
    """As `select_backend` does for one process. `auto` takes cards only if every rank gets one."""
    seats = find_seats(team)
    if device == "gpu" or (device == "auto" and any(seat.has_cupy for seat in seats)):
        try:
            _open_cards(team, seats)
            return
        except DeviceError as error:
            if device == "gpu":
                raise
            _log.warning("using the CPU: %s", error)
        device = "cpu"
    counts = Each([threads] * team.size if threads else share_cores(seats))
    name = select_backend(device, 1, terms=terms, time_limit=time_limit).name
    if set(team.run(_open_host, name, counts)) != {name}:
        _log.warning("using NumPy alone: some rank cannot use Numba")
        team.run(_open_host, "numpy", counts)


def _open_cards(team: Team, seats: list[Seat]) -> None:
    machines = [seat.machine for seat in seats]
    turns = [machines[:number].count(machine) for number, machine in enumerate(machines)]
    cards = team.run(_open_card, Each(turns))
    for number, card in enumerate(cards):
        if isinstance(card, DeviceError):
            raise DeviceError(f"rank {number}: {card}")
    for (machine, _), count in Counter(zip(machines, cards, strict=True)).items():
        if count > 1:
            raise DeviceError(f"{count} ranks would share a card on {machine}: start one rank for each card")
    nccl = load_nccl(team.rank.backend.xp)
    try:
        identity = nccl.get_unique_id()
    except nccl.NcclError as error:
        raise RankError(f"NCCL does not start: {error}") from error
    team.run(_connect, identity)


def _seats(rank: Rank) -> list[Seat]:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(available_threads())
    return rank.post.collect(Seat(socket.gethostname(), frozenset(cores), __version__, installed("cupy")))


def _open_host(rank: Rank, name: str, threads: int) -> list[str]:
    rank.fabric.close()
    rank.backend, rank.fabric = select_backend(name, threads), HostFabric(rank.post)
    if rank.number and threading.current_thread() is threading.main_thread():
        rank.until_the_end.enter_context(blas_threads(threads))
    return rank.post.collect(rank.backend.name)


def _open_card(rank: Rank, turn: int) -> list[str | DeviceError]:
    """A launcher may show each rank only its own card, so cards are told apart by their place on the bus."""
    rank.fabric.close()
    card: Any
    try:
        _use_card(turn)
        rank.backend = select_backend("gpu", None)
        load_nccl(rank.backend.xp)
        card = rank.backend.xp.cuda.Device().pci_bus_id
    except DeviceError as error:
        card = DeviceError(str(error))
    return rank.post.collect(card)


def _use_card(turn: int) -> None:
    try:
        cuda = import_module("cupy").cuda
        count = cuda.runtime.getDeviceCount()
    except Exception:
        # Opening the back end fails in the same way, and explains it.
        return
    if count:
        cuda.Device(turn % count).use()


def _connect(rank: Rank, identity: Any) -> None:
    rank.fabric = NcclFabric(rank.post, rank.backend.xp, identity)
