"""The projected traffic is what the ranks really send."""

import numpy as np

from bench.__main__ import main
from bench.distributed import traffic
from sbgpu import generate, models
from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Prox
from sbgpu.distributed.fabric import HostFabric
from tests.distributed.test_backend import layout_of
from tests.distributed.threads import on_team


def test_the_count_matches_a_step(monkeypatch):
    layout = layout_of(models.frequency_assignment(generate.cellular_network(300, k=8, neighbours=10)))
    sent, exchange = np.zeros(3, int), HostFabric.exchange

    def counting(fabric, outgoing, incoming):
        sent[fabric.post.rank] += sum(array.nbytes for array in outgoing.values())
        exchange(fabric, outgoing, incoming)

    def step(undivided):
        maps = Maps(layout, backend := undivided.divided(layout))
        block = backend.random((layout.n, 16), np.float32, 0)
        y = maps.image_and_step(block, Prox(maps.box, maps.origin, maps.unit_steps)).y
        backend.download(maps.slack(y, np.float32) @ block)

    monkeypatch.setattr(HostFabric, "exchange", counting)
    on_team(3, step)
    assert traffic(layout, 3, 16)[:2] == (sent.sum(), sent.max()) > (0, 0)


def test_the_command(capsys):
    assert main(["distributed", "traffic", "--nodes", "200", "--devices", "2", "4"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "projection" in lines[0] and [line.split()[1] for line in lines[3:]] == ["2", "4"]
