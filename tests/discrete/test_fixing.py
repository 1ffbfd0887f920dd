from dataclasses import replace

import numpy as np
import pytest

from sbgpu import InputError, models
from sbgpu.discrete import fix_variables
from tests.models.truth import assignments, clarabel, dense_cost, random_graph, stand_in_result


def instance(model, seed):
    """A problem, a result made from Clarabel's X, and every +-1 vector with its value."""
    graph = random_graph(9, seed, low=-9, high=10)
    problem = model(replace(graph, loops=np.arange(9) - 4.0))
    cost = dense_cost(problem)
    y = np.diag(cost @ clarabel(problem)[1])
    shift = np.linalg.eigvalsh(cost - np.diag(y))[-1 if problem.sense == "max" else 0]
    points = 1 - 2 * assignments(problem.n)
    values = (points @ cost * points).sum(axis=1) + problem.offset
    return problem, stand_in_result(problem, np.eye(problem.n), y=y, shift=shift), points, values


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("model", [models.max_cut, models.qubo])
def test_no_good_solution_is_lost_however_poor_the_multipliers(model, seed):
    problem, result, points, values = instance(model, seed)
    sign = 1 if problem.sense == "max" else -1
    noise = np.random.default_rng(seed).normal(size=problem.n)
    for changed in (result, replace(result, y=result.y + 0.2 * noise), replace(result, shift=-sign * 0.3)):
        for value in np.unique(sign * values)[-4:]:
            fixing = fix_variables(problem, changed, sign * value)
            good = points[sign * values >= value]
            np.testing.assert_array_equal(good, fixing.signs * good[:, fixing.leaders])
    assert fix_variables(problem, result, sign * (sign * values).max()).count > 0
    assert fix_variables(problem, result, sign * ((sign * values).max() + 30)) is None
    assert fix_variables(problem, result, sign * (sign * values).min()).count == 0


def test_bad_input():
    problem, result, *_ = instance(models.max_cut, 0)
    with pytest.raises(InputError, match="another problem"):
        fix_variables(models.max_cut(random_graph(9, 1)), result, 0)
    with pytest.raises(InputError, match="NaN"):
        fix_variables(problem, result, np.nan)
    with pytest.raises(InputError, match="fixing needs"):
        fix_variables(models.bisection(random_graph(9, 1)), result, 0)
