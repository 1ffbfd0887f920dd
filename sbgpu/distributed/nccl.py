"""Arrays between cards, through NCCL. No GPU has run this.

NCCL waits for ever for a rank that has failed: on the host while it connects, and later on the device. So the
ranks meet on the host before each call, and watch for a fence until the device has finished it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.distributed.post import Post
from sbgpu.errors import DeviceError


def load_nccl(cupy: Any) -> Any:
    nccl = import_module("cupy.cuda.nccl")
    if not nccl.available:
        major = cupy.cuda.runtime.runtimeGetVersion() // 1000
        raise DeviceError(f"several cards need NCCL: install sbgpu[mpi-cuda{major}]")
    return nccl


class NcclFabric:
    def __init__(self, post: Post, cupy: Any, identity: Any) -> None:
        """`identity` is from rank 0's `get_unique_id`."""
        self.post, self.cupy, self.nccl = post, cupy, load_nccl(cupy)
        self._types = {
            np.dtype(np.float32): self.nccl.NCCL_FLOAT32,
            np.dtype(np.float64): self.nccl.NCCL_FLOAT64,
            np.dtype(np.int64): self.nccl.NCCL_INT64,
        }
        post.meet()
        self._communicator = self.nccl.NcclCommunicator(post.size, identity, post.rank)

    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        with self._call() as (communicator, stream):
            # In a group, the order of sends and receives cannot cause a deadlock.
            self.nccl.groupStart()
            try:
                for move, arrays in (communicator.send, outgoing), (communicator.recv, incoming):
                    for peer, array in arrays.items():
                        move(array.data.ptr, array.nbytes, self.nccl.NCCL_UINT8, peer, stream)
            finally:
                self.nccl.groupEnd()

    def total(self, array: Array, *, everywhere: bool = False) -> Array:
        own, total = self.cupy.ascontiguousarray(array), self.cupy.empty(array.shape, array.dtype)
        if array.size:
            common = own.data.ptr, total.data.ptr, array.size, self._types[array.dtype], self.nccl.NCCL_SUM
            with self._call() as (communicator, stream):
                if everywhere:
                    communicator.allReduce(*common, stream)
                else:
                    communicator.reduce(*common, 0, stream)
        return total

    def spread(self, array: Array) -> None:
        if array.size:
            with self._call() as (communicator, stream):
                address = array.data.ptr
                communicator.broadcast(address, address, array.nbytes, self.nccl.NCCL_UINT8, 0, stream)

    def close(self) -> None:
        communicator, self._communicator = self._communicator, None
        if communicator is not None:
            communicator.abort()

    @contextmanager
    def _call(self) -> Iterator[tuple[Any, int]]:
        if (communicator := self._communicator) is None:
            raise DeviceError("NCCL was shut down after an earlier error")
        stream = self.cupy.cuda.get_current_stream()
        self.post.meet()
        yield communicator, stream.ptr
        self.post.wait(lambda: stream.done or communicator.check_async_error())
