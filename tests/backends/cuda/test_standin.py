"""The stand-in offers nothing that CuPy lacks, and refuses what CuPy refuses."""

import copy
import inspect
import re
from importlib import import_module

import numpy as np
import pytest

from sbgpu.backends.cuda import _errors
from tests.backends.cuda import standin
from tests.backends.cuda.arrays import Device, ndarray
from tests.backends.cuda.tools import real_cupy


def parameters(function):
    """Compiled functions have their signature at the top of the docstring."""
    if inspect.isclass(function) and inspect.isfunction(function.__init__):
        return {name for base in function.__mro__ for name in inspect.signature(base.__init__).parameters}
    if inspect.isfunction(function):
        return set(inspect.signature(function).parameters)
    return set(re.findall(r"\w+", function.__doc__.strip().split("\n\n")[0]))


def keywords(offered):
    if hasattr(offered, "keywords"):
        return set(offered.keywords)
    if offered in (standin.asarray, standin.RawModule, standin.csr_matrix):
        return set(inspect.signature(offered).parameters)
    return set()


def test_names_and_keywords_exist_in_cupy():
    cupy = real_cupy()
    owners = [(import_module(name), names) for name, names in standin.modules(Device()).items()]
    methods = {name: item for name, item in vars(ndarray).items() if name not in ("_host", "__slots__")}
    owners.append((cupy.ndarray, {name: item for name, item in methods.items() if name[:2] != "__"}))
    for owner, offered in owners:
        for name, item in offered.items():
            real = getattr(owner, name)
            if wanted := keywords(item) if callable(item) else None:
                accepted = {"out", "dtype"} if isinstance(real, cupy.ufunc) else None
                accepted = accepted or ({"out"} if name == "matmul" else parameters(real))
                assert wanted <= accepted, name
    operators = [name for name, item in methods.items() if name[:2] == "__" and callable(item)]
    assert [name for name in operators if not hasattr(cupy.ndarray, name)] == []
    sparse = import_module("cupyx.scipy.sparse").csr_matrix
    assert sparse.has_canonical_format.fset and sparse.get and sparse.__matmul__
    assert cupy.RawModule.get_function
    pool = standin.modules(Device())["cupy"]["get_default_memory_pool"]()
    assert set(vars(pool)) <= set(dir(cupy.get_default_memory_pool()))


def test_a_shallow_copy_of_a_real_sparse_matrix_takes_new_values():
    """The constructor needs a device, so the matrix is put together by hand."""
    real_cupy()
    template = object.__new__(import_module("cupyx.scipy.sparse").csr_matrix)
    template.data, template.has_canonical_format = np.ones(3, np.float32), True
    matrix = copy.copy(template)
    matrix.data = np.ones(3)
    assert (template.dtype, matrix.dtype, matrix.nnz) == (np.float32, np.float64, 3)
    assert matrix.has_canonical_format


def test_the_errors_of_real_cupy_are_caught():
    cupy = real_cupy()
    cuda, errors = cupy.cuda, _errors(cupy)
    kinds = cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError, cuda.memory.OutOfMemoryError
    assert all(issubclass(kind, errors) for kind in (*kinds, cuda.compiler.CompileException))
    assert not issubclass(RuntimeError, errors)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda xp, a: a + np.ones(3),
        lambda xp, a: np.ones(3) * a,
        lambda xp, a: np.ones(3) @ a,
        lambda xp, a: np.asarray(a),
        lambda xp, a: np.sqrt(a),
        lambda xp, a: xp.sqrt(np.ones(3)),
        lambda xp, a: xp.concatenate([a, np.ones(3)]),
        lambda xp, a: xp.stack([a.sum(), 1.0]),
        lambda xp, a: xp.add(a, a, where=True),
        lambda xp, a: a.max(initial=0),
        lambda xp, a: a.sum(dtype=float),
        lambda xp, a: a.__setitem__(slice(None), np.ones(3)),
    ],
)
def test_misuse_is_refused(device, misuse):
    xp = import_module("cupy")
    with pytest.raises(TypeError):
        misuse(xp, xp.ones(3))


def test_crossings_are_counted(device):
    array = import_module("cupy").asarray(np.arange(4.0))
    total = (np.float64(2) * array).sum()
    assert isinstance(total, ndarray) and total.shape == array[1].shape == ()
    assert (device.uploaded, device.waits) == (32, 0)
    assert float(total) == 12 and total > 3 and array[array > 2].tolist() == [3]
    assert (device.waits, device.downloaded) == (4, 25)
