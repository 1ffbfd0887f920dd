"""How the back end's arrays move between ranks. Every rank makes the same calls in the same order."""

from typing import Protocol

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.distributed.post import Post


class Fabric(Protocol):
    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        """Send a contiguous array to each rank of the first, and fill one from each rank of the second."""

    def total(self, array: Array, *, everywhere: bool = False) -> Array:
        """The sum over the ranks. Only rank 0 gets it, unless `everywhere`."""

    def spread(self, array: Array) -> None:
        """Fill each rank's contiguous array from rank 0's."""

    def close(self) -> None:
        """Without waiting for other ranks, which may never finish their calls."""


class HostFabric:
    def __init__(self, post: Post) -> None:
        self.post = post

    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        for to, array in outgoing.items():
            self.post.send(to, array)
        for source, array in incoming.items():
            array[...] = _shaped(self.post.receive(source), array)
        self.post.flush()

    def total(self, array: Array, *, everywhere: bool = False) -> Array:
        add_up = self.post.add_up_everywhere if everywhere else self.post.add_up
        return add_up(array.ravel()).reshape(array.shape)[()]

    def spread(self, array: Array) -> None:
        data = self.post.broadcast(array)
        if self.post.rank:
            array[...] = _shaped(data, array)

    def close(self) -> None:
        pass


def _shaped(data: np.ndarray, like: np.ndarray) -> np.ndarray:
    return data.view(like.dtype).reshape(like.shape)
