"""A trial of the device. CuPy loads NVRTC and each library only on first use, so a device proves nothing."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.errors import DeviceError
from sbgpu.problem.layout import Places

_DENSE = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 4]], np.float32)
_TENSOR_ORDER = 128
"""cuBLAS leaves much smaller products to the ordinary cores, even where it may use TF32."""


def try_out(backend: CudaBackend) -> None:
    for part, result, truth in _answers(backend):
        if not np.allclose(result, truth, rtol=0, atol=1e-4):
            raise DeviceError(f"{part} gave a wrong answer on the GPU: please report `sbgpu doctor`'s output")
    if _rounds_products(backend):
        raise DeviceError(
            "the GPU multiplies float32 in TF32, which is too coarse for the line search: "
            "unset CUPY_TF32 and NVIDIA_TF32_OVERRIDE"
        )


def _answers(backend: CudaBackend) -> Iterator[tuple[str, np.ndarray | float, np.ndarray | float]]:
    xp, host, dense = backend.xp, backend.download, _DENSE
    rows, cols = np.array([[0, 1, 2, 0, 1], [0, 1, 2, 1, 2]], np.int32)
    pattern = backend.pattern(Places(3, rows, cols, 5, 0, 5))
    matrix = pattern.matrix(backend.upload(np.array([2.0, 3, 4, 2, -2])), np.float32)
    block = backend.upload(dense)
    yield "a kernel", host(matrix @ block), dense @ dense
    yield "a kernel", host((block * block).sum(axis=1)), (dense * dense).sum(axis=1)

    # From the first unit vector, Lanczos gives a tridiagonal matrix back.
    basis, tridiagonal = backend.upload(np.eye(9, 3, dtype=np.float32)), xp.zeros((8, 2))
    advance = backend.batched_lanczos(matrix, None, basis, tridiagonal)
    assert advance is not None
    advance(0, 8)
    yield "a CUDA graph", host(tridiagonal)[:3], np.array([[2, 1], [3, 1], [4, 0]])

    sparse = backend.csr(scipy.sparse.csr_array(dense, dtype=float))
    yield "cuSPARSE", host(sparse @ xp.ones(3)), dense.sum(axis=1)
    yield "cuBLAS", host(block @ block), dense @ dense
    stack = backend.upload(np.array([dense, 2 * dense]))
    yield "cuBLAS", host(stack @ stack)[1], 4 * dense @ dense
    yield "cuSOLVER", host(xp.linalg.eigh(block)[0]), np.linalg.eigvalsh(dense)
    solve = backend.factorise(dense.astype(float))
    yield "cuSOLVER", np.nan if solve is None else solve(dense.sum(axis=1, dtype=float)), 1.0


def _rounds_products(backend: CudaBackend) -> bool:
    """TF32 keeps 10 bits of a factor's 23, and so takes these entries for 1."""
    entries = np.full((_TENSOR_ORDER, _TENSOR_ORDER), 1 + 2.0**-12, np.float32)
    product = backend.upload(entries) @ backend.upload(np.eye(_TENSOR_ORDER, dtype=np.float32))
    return bool(np.abs(backend.download(product) - entries).max() > 2.0**-16)
