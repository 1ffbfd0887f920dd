"""Ranks on threads of this process, in place of MPI."""

import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import sbgpu
from sbgpu.distributed.backend import select_backends
from sbgpu.distributed.team import together
from sbgpu.distributed.wire import Wire


class ThreadWire(Wire):
    threadsafe = True

    def __init__(self, rank, size, wires):
        self.rank, self.size, self.wires = rank, size, wires
        self.inbox = [deque() for _ in range(size)]
        self.guard, self.news = threading.Lock(), threading.Event()
        self.clean = None

    def send(self, to, tag, data):
        other = self.wires[to]
        with other.guard:
            other.inbox[self.rank].append((tag, data.copy()))
        other.news.set()
        return lambda: True

    def take(self, source, tag=None):
        with self.guard:
            for k, message in enumerate(queue := self.inbox[source]):
                if tag in (None, message[0]):
                    del queue[k]
                    return message
        return None

    def has(self, tag):
        with self.guard:
            return any(message[0] == tag for queue in self.inbox for message in queue)

    def pause(self, seconds):
        self.news.wait(max(seconds, 0.002))
        self.news.clear()

    def close(self, *, clean):
        self.clean = clean


@contextmanager
def other_ranks(size, serve=lambda wire: sbgpu.solve(None, communicator=wire)):
    """Gives rank 0's communicator, and the futures of the other ranks' calls."""
    wires = []
    wires += [ThreadWire(rank, size, wires) for rank in range(size)]
    with ThreadPoolExecutor(size) as pool:
        yield wires[0], [pool.submit(serve, wire) for wire in wires[1:]]


def solve(size, problem, **arguments):
    with other_ranks(size) as (wire, others):
        result = sbgpu.solve(problem, communicator=wire, **{"device": "numpy"} | arguments)
    assert [other.result() for other in others] == [None] * (size - 1)
    return result


def on_team(size, work, device="numpy"):
    """Calls work(backend), with a back end that is yet to be divided."""
    with other_ranks(size) as (wire, _):
        return together(wire, threading.Event(), lambda team: work(select_backends(team, device, 1)))
