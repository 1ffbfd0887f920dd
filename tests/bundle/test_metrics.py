import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.maps import Maps
from sbgpu.backends.plain import PlainBackend
from sbgpu.bundle.curvature import Curvature, multiplicity
from sbgpu.bundle.cutting_model import Combination, CuttingModel
from sbgpu.bundle.metrics import ApproximateLowRank, Diagonal, Newton
from sbgpu.bundle.proximal import Plane
from sbgpu.problem.flat import flatten
from sbgpu.problem.layout import lay_out
from sbgpu.problem.trace import choose_trace
from tests.models.truth import clarabel, random_graph

DENSE = ("low_rank", "approximate_low_rank", "newton")
SECOND_ORDER = ("diagonal", *DENSE)


@pytest.fixture(params=["general", "entries"], scope="module")
def maps(request):
    general = request.param == "general"
    flat = flatten(generate.random_sdp(7, 9, 3) if general else models.lovasz_theta(random_graph(7, 0)))
    return Maps(lay_out(flat, choose_trace(flat, None)), PlainBackend())


def expansion(maps, others=6):
    """The curvature at a point where the top eigenvalue is simple."""
    y = np.random.default_rng(0).standard_normal(maps.m)
    values, vectors = np.linalg.eigh(maps.slack(y) @ np.eye(maps.n))
    rest = slice(-1 - others, -1)
    return y, Curvature(maps, vectors[:, -1:], np.ones(1), vectors[:, rest], values[-1] - values[rest])


def test_curvature_is_the_hessian_of_a_simple_eigenvalue(maps):
    y, curvature = expansion(maps)

    def gradient(y):
        return -maps.n * maps.image(np.linalg.eigh(maps.slack(y) @ np.eye(maps.n))[1][:, -1:])

    hessian = np.array([(gradient(y + h) - gradient(y - h)) / 2e-6 for h in 1e-6 * np.eye(maps.m)])
    hessian *= np.sqrt(np.outer(maps.unit_steps, maps.unit_steps))
    root = np.concatenate(list(curvature.rows()))
    assert np.allclose(root @ root.T, hessian, atol=1e-6)
    assert np.allclose(curvature.diagonal(), hessian.diagonal(), atol=1e-6)
    assert curvature.contributions().sum() == pytest.approx(hessian.diagonal().mean() / 2)


@pytest.mark.parametrize("kind", [Diagonal, ApproximateLowRank, Newton])
@pytest.mark.parametrize("others", [2, 6])
def test_trial_points_and_gram_matrices_match_dense_algebra(maps, kind, others):
    y, curvature = expansion(maps, others)
    metric = kind(CuttingModel(maps, 10, np.zeros((maps.n, 0))), y)
    metric._form(curvature)
    step = 1.5 / curvature.diagonal().mean()
    metric.set_step(step)
    root = np.concatenate(list(curvature.rows())) / np.sqrt(maps.unit_steps)[:, None]
    hessian = np.diag((root * root).sum(axis=1)) if kind is Diagonal else root @ root.T
    inverse = np.linalg.inv(hessian + np.diag(1 / (step * maps.unit_steps)))

    plane = Plane(1.0, maps.image(np.cos(np.arange(2.0 * maps.n)).reshape(-1, 2)))
    trial, residual = metric.centre.trial(plane), plane.image - maps.box.upper
    assert np.allclose(trial.residual, residual) and np.allclose(trial.y, y + inverse @ residual)
    assert trial.psi == pytest.approx(1 - residual @ y - residual @ inverse @ residual / 2)

    p, q = curvature.others.T[:2, :, None]
    images = np.array([maps.image(p), (maps.image(p + q) - maps.image(p - q)) / np.sqrt(8), maps.image(q)])
    assert np.allclose(metric.centre.gram(np.hstack([p, q])), images @ inverse @ images.T)


@pytest.mark.parametrize(("settled", "expected"), [(1, 3), (4, 4)])
def test_multiplicity_is_the_larger_of_its_two_estimates(settled, expected):
    combination = Combination(np.eye(5), np.full(5, 0.2), np.zeros(5), np.zeros(0), settled)
    assert multiplicity(np.array([2, 2 - 1e-7, 2 - 2e-6, 1.99, 1]), combination) == expected


@pytest.mark.parametrize("metric", ["none", *SECOND_ORDER])
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_optimal_is_true_under_every_metric(metric, tol):
    problem = generate.random_sdp(16, 14, 3, seed=1)
    optimum = clarabel(problem)[0]
    result = sbgpu.solve(problem, metric=metric, refine_steps=0, tol=tol, device="numpy", max_iter=200)
    assert result.status == "optimal" and -1e-7 <= (result.bound - optimum) / (abs(optimum) + 1) <= tol


def test_scaling_saves_oracle_calls():
    problem = generate.random_sdp(80, 20, 5)
    optimum, calls = sbgpu.solve(problem, tol=1e-7, device="numpy").bound, {}
    for metric in ("none", "diagonal", "newton"):
        result = sbgpu.solve(
            problem,
            metric=metric,
            refine_steps=0,
            tol=1e-8,
            device="numpy",
            max_iter=300,
            callback=lambda progress: progress.descent and progress.estimate <= optimum * (1 + 1e-6),
        )
        assert result.bound <= optimum * (1 + 2e-6)
        calls[metric] = result.oracle_calls
    assert calls["newton"] < calls["diagonal"] < calls["none"]


@pytest.mark.parametrize("metric", SECOND_ORDER)
def test_a_metric_selects_the_papers_method(metric):
    problem = generate.random_sdp(8, 4, 3)
    implied, stated = (
        sbgpu.solve(problem, metric=metric, max_iter=4, device="numpy", **more)
        for more in ({}, {"refine_steps": 0})
    )
    assert np.array_equal(implied.y, stated.y)
    with pytest.raises(sbgpu.InputError, match=f"the {metric} metric .* refine_steps"):
        sbgpu.solve(problem, metric=metric, refine_steps=5)


@pytest.mark.parametrize("metric", DENSE)
@pytest.mark.parametrize("sides", [{"lower": 0}, {"lower": 0, "upper": 0.5}, {"equals": 0, "y_upper": 1}])
def test_dense_metrics_refuse_bounds(metric, sides):
    problem = models.max_cut(random_graph(5, 0)).with_constraints([sbgpu.EntryConstraints([0], [1], **sides)])
    with pytest.raises(sbgpu.InputError, match=f"the {metric} metric cannot take inequalities"):
        sbgpu.solve(problem, metric=metric, device="numpy")


@pytest.mark.parametrize("metric", DENSE)
def test_dense_metrics_say_when_memory_is_short(metric, monkeypatch):
    monkeypatch.setattr(PlainBackend, "free_memory", lambda self: 10**6)
    with pytest.raises(sbgpu.InputError, match=f"the {metric} metric needs about .* use the diagonal"):
        sbgpu.solve(generate.random_sdp(100, 100, 3), metric=metric, device="numpy")


@pytest.mark.parametrize("metric", SECOND_ORDER)
def test_metrics_on_the_cuda_back_end(gpu, metric):
    graph = random_graph(7, 1)
    problem = models.max_k_cut(graph, 3) if metric == "diagonal" else models.lovasz_theta(graph)
    result = sbgpu.solve(problem, metric=metric, device="gpu", tol=1e-3, max_iter=100)
    optimum = clarabel(problem)[0]
    assert result.status == "optimal" and -1e-7 <= (result.bound - optimum) / (optimum + 1) <= 1e-3


def test_the_diagonal_metric_keeps_large_arrays_on_the_device(runner, monkeypatch):
    monkeypatch.setattr("sbgpu.bundle.metrics._START", 10.0)
    inequalities = sbgpu.EntryConstraints(np.arange(200), np.arange(200) + 1, lower=0)
    problem = models.max_cut(generate.random_graph(500, edges=1500)).with_constraints([inequalities])
    sizes, formed = [], []
    monkeypatch.setattr(Diagonal, "_form", lambda *given, form=Diagonal._form: formed.append(form(*given)))

    def watch(progress):
        sizes.append(runner.longest_download if progress.iteration > 1 else 0)
        runner.longest_download = 0
        return bool(formed) and progress.iteration > 2

    sbgpu.solve(
        problem, metric="diagonal", device="gpu", bundle_size=4, max_width=8, max_iter=12, callback=watch
    )
    assert formed and 0 < max(sizes) < 8 * problem.n
