import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sbgpu
from sbgpu import (
    DiagonalConstraints,
    EntryConstraints,
    LowRank,
    LowRankConstraints,
    Problem,
    SparseConstraints,
)
from sbgpu.problem.identity import carry_over, constraint_keys
from tests.problem import truth

EYE, SKEW, NAN = np.eye(2), np.array([[1.0, 2], [3, 4]]), np.diag([1, np.nan])
REFUSED = {
    "cost must be a square": lambda: Problem(np.ones((2, 3))),
    "cost must be a square matrix": lambda: Problem(np.zeros((0, 0))),
    "cost must be a square operator": lambda: Problem(aslinearoperator(np.ones((2, 3)))),
    "cost contains NaN": lambda: Problem(scipy.sparse.csr_array(NAN)),
    "cost contains an infinite": lambda: Problem(np.diag([1, np.inf])),
    "cost returned NaN": lambda: Problem(aslinearoperator(NAN)),
    "cost must hold real": lambda: Problem(EYE * 1j),
    "cost is not symmetric: entry": lambda: Problem(SKEW * 1e-150),
    "cost is not symmetric: u": lambda: Problem(aslinearoperator(SKEW)),
    "cost is not symmetric": lambda: Problem(aslinearoperator(SKEW * 1e170)),
    "cost have different orders": lambda: Problem((EYE, LowRank(np.ones(3)))),
    "offset contains NaN": lambda: Problem(EYE, offset=np.nan),
    "sense must": lambda: Problem(EYE, sense="maximise"),
    "sizes in blocks": lambda: Problem(EYE, blocks=[1, -2]),
    "cost has an entry": lambda: Problem(np.ones((2, 2)), blocks=[-2]),
    "constraints[0] must be": lambda: Problem(EYE, [EYE]),
    "constraints[0] uses index 2": lambda: Problem(EYE, DiagonalConstraints(3, equals=1)),
    "constraints[0] is for": lambda: Problem(EYE, LowRankConstraints(np.ones(3), equals=1)),
    "matrices[1] is not symmetric": lambda: SparseConstraints([EYE, SKEW], equals=1),
    "matrices[0] contains NaN": lambda: SparseConstraints([NAN], equals=1),
    "matrices[1] has shape": lambda: SparseConstraints([EYE, np.eye(3)], equals=1),
    "matrices must be a sequence": lambda: SparseConstraints(EYE, equals=1),
    "values contains NaN": lambda: SparseConstraints.from_triplets([0], [0], [0], [np.nan], equals=1),
    "vectors contains NaN": lambda: LowRank(NAN),
    "weights must be": lambda: LowRankConstraints(EYE, [1, 2, 3], equals=1),
    "rows must hold integers": lambda: EntryConstraints([0.5], [1], equals=1),
    "rows must lie between": lambda: EntryConstraints([-1], [1], equals=1),
    "cols must have shape": lambda: EntryConstraints([0, 1], [1], equals=1),
    "equals must be": lambda: DiagonalConstraints(2, equals=[1, 2, 3]),
    "equals contains an infinite": lambda: DiagonalConstraints(2, equals=np.inf),
    "upper contains NaN": lambda: DiagonalConstraints(2, upper=np.nan),
    "between lower": lambda: DiagonalConstraints(2, lower=2, upper=1),
    "between y_lower": lambda: DiagonalConstraints(2, equals=1, y_lower=2, y_upper=1),
    "either equals": lambda: DiagonalConstraints(2, equals=1, upper=1),
    "'equal'": lambda: DiagonalConstraints(2, equal=1),
}


@pytest.mark.parametrize("words", REFUSED)
def test_errors_name_the_argument(words):
    with pytest.raises(sbgpu.InputError) as caught:
        REFUSED[words]()
    assert words in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize("size", [1e-170, 1.0, 1e170])
@pytest.mark.parametrize(
    "form", [np.array, scipy.sparse.coo_array, scipy.sparse.csc_matrix, aslinearoperator]
)
def test_a_symmetric_cost_is_taken_as_it_is(form, size):
    matrix = truth.symmetric(np.random.default_rng(0), 9) * size
    np.testing.assert_array_equal(truth.cost_matrix(Problem(form(matrix)).cost), matrix)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_inputs_are_neither_changed_nor_shared(sense):
    unsorted = scipy.sparse.csr_array(([1.0, 2, 3, 4], [1, 0, 1, 0], [0, 3, 4, 4]), (3, 3))
    row, side, vector, index = np.diag([1.0, 1, 1]), np.array([2.0]), np.array([1.0, -1, 0]), np.array([1])
    arrays = [unsorted.data, unsorted.indices, unsorted.indptr, row, side, vector, index]
    before = [array.copy() for array in arrays]
    families = [SparseConstraints([row], equals=side), EntryConstraints(index, index, upper=side)]
    problem = Problem((unsorted, LowRank(vector, side)), families, sense=sense)
    fingerprint = problem.fingerprint()
    sbgpu.solve(problem, device="numpy", max_iter=2)
    for array, copy in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(array, copy)
        array[:] = 0
    assert problem.fingerprint() == fingerprint


def test_multipliers_follow_their_constraints():
    old = constraint_keys((EntryConstraints([0, 0, 1], [1, 2, 2], lower=0),))
    new = constraint_keys((EntryConstraints([2, 3, 1, 0], [1, 3, 0, 3], lower=-1),))
    assert carry_over(old, np.array([1.0, 2, 3]), new).tolist() == [3, 0, 1, 0]
