import numpy as np
import pytest
from scipy.linalg import cython_lapack

from sbgpu.proof import lapack


@pytest.mark.parametrize("long", [0, np.inf])
@pytest.mark.parametrize("seed", range(12))
def test_both_ways_agree_with_numpy_on_any_layout(monkeypatch, seed, long):
    monkeypatch.setattr(lapack, "_LONG", long)
    generator = np.random.default_rng(seed)
    n, taken = (size := int(generator.integers(2, 40))), int(generator.integers(1, size))
    root = generator.standard_normal((n, n + 2))
    matrix = np.array(root @ root.T, order="CF"[seed % 2])
    true, given = np.linalg.cholesky(matrix), matrix.copy("K")
    given[np.triu_indices(n, 1)] = np.nan
    triangle, failed = lapack.cholesky(given[:taken, :taken])
    side = lapack.divided(-1, given[taken:, :taken], triangle)
    rest = lapack.updated(given[taken:, taken:], -1, side)
    assert not failed and np.allclose(np.tril(triangle), true[:taken, :taken])
    assert np.allclose(side, -true[taken:, :taken])
    assert np.allclose(np.tril(rest), np.tril(true[taken:, taken:] @ true[taken:, taken:].T))
    assert np.array_equal(np.tril(given), np.tril(matrix))
    matrix[taken, taken] = -1
    assert lapack.cholesky(matrix, overwrite=True)[1] == taken + 1


def test_this_scipy_exports_the_routines():
    assert lapack._routine(cython_lapack, "dpotrf") is not None
