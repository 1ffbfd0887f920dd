import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import sbgpu
from bench.stress.features.planning import TinyScenario
from sbgpu import InputError, generate
from sbgpu.backends.kernel_sets import PLAN_SEARCH
from sbgpu.planning import Plan, find_plan, score
from sbgpu.planning.chain import Chain, HardPairs, Rating, random_slots
from sbgpu.planning.network import build_network
from tests.io.samples import SCENARIO
from tests.planning.test_scoring import GOOD

QUICK = {"device": "numpy", "max_iter": 2, "threads": 2}


def anneal(scenario, temperatures, sweeps=20):
    """With no clock: each look's rating, and its plan."""
    PLAN_SEARCH.prepare(None)
    network = build_network(scenario, {})
    chain = Chain(
        network, HardPairs(network), random_slots(network, np.random.default_rng(0)), temperatures[0]
    )
    for seed, temperature in enumerate(temperatures):
        chain.run(temperature, sweeps, seed)
        channels = np.empty(scenario.carriers, int)
        channels[network.carrier] = network.channel[chain.slots]
        yield chain.look(Rating(0, 0.0)), channels


def test_annealing_finds_the_optimum_of_tiny_scenarios():
    solved = 0
    for seed in range(40):
        tiny = TinyScenario(np.random.default_rng(seed))
        if tiny.feasible.any():
            ratings, plans = zip(*anneal(tiny.read(), np.geomspace(2, 0.05, 40), 200), strict=True)
            values, feasible = tiny.judge(np.array(plans))
            assert [not rating.broken for rating in ratings] == feasible.tolist(), seed
            assert values[feasible].min() == tiny.optimum, seed
            solved += 1
    assert solved >= 20


def test_the_tables_follow_the_moves():
    scenario = generate.cellular_scenario(70, k=20)
    for rating, channels in anneal(scenario, np.geomspace(0.3, 0.001, 12)):
        scored = score(Plan(scenario, channels))
        assert rating.broken == len(scored.violations)
        assert rating.broken or rating.value == pytest.approx(scored.total, rel=1e-4)
    assert scored.feasible


def test_a_plan_and_its_bound():
    scenario, seen = generate.cellular_scenario(30, k=10), []
    found = find_plan(scenario, time_limit=0.7, callback=seen.append, **QUICK)
    assert score(found.plan).feasible and 0 <= found.bound <= found.value == score(found.plan).total
    assert found.gap == (found.value - found.bound) / found.value and not found.interrupted
    assert sbgpu.planning.verify_bound(scenario, found.result)
    assert found.history[-1] in seen and found.history[-1].best == pytest.approx(found.value, rel=1e-5)


def test_a_start_is_improved_around_its_fixed_carriers(scenario_of):
    start = Plan(scenario_of(SCENARIO), GOOD, np.isin(np.arange(6), [0, 3]))
    found = find_plan(start.scenario, start=start, **QUICK)
    assert (found.start_score.total, found.value) == (1.375, 0.75)
    assert found.plan.channels[[0, 3]].tolist() == [10, 10] and (found.plan.fixed == start.fixed).all()


def test_a_run_that_is_stopped_at_once_still_has_a_plan(scenario_of):
    (stop := threading.Event()).set()
    scenario = generate.cellular_scenario(60)
    found = find_plan(scenario, stop=stop, **QUICK)
    assert found.interrupted and score(found.plan).feasible
    assert find_plan(scenario, start=found.plan, stop=stop, seed=1, **QUICK).value <= found.value


@pytest.mark.parametrize(
    ("old", "new", "fixed", "rule", "cells"),
    [
        ("South; 1; 2;", "South; 1; 5;", None, "demand", {"c"}),
        ("LBC 13 14", "LBC 19", 2, "blocked", {"b"}),
        ("d b { S 1; }", "d b { S 10; }", None, "separation", {"b", "d"}),
    ],
)
def test_without_a_plan_the_cells_in_conflict_are_named(scenario_of, old, new, fixed, rule, cells):
    scenario = scenario_of(SCENARIO.replace(old, new))
    start = fixed and Plan(scenario, GOOD, np.arange(6) == fixed)
    found = find_plan(scenario, start=start, time_limit=0.5, **QUICK)
    assert found.plan is found.value is found.gap is None
    assert [(conflict.rule, set(conflict.cells)) for conflict in found.conflicts] == [(rule, cells)]


def test_bad_arguments(scenario_of):
    scenario = scenario_of(SCENARIO)
    other = Plan(generate.cellular_scenario(6), GOOD)
    for arguments, cause in [
        ({"start": other}, "other cells"),
        ({"time_limit": np.inf}, "time_limit"),
        ({"tol": -1}, "tol"),
    ]:
        with pytest.raises(InputError, match=cause):
            find_plan(scenario, **arguments)


def test_the_search_needs_only_numpy():
    code = """
import sys
sys.modules["numba"] = None
import sbgpu
found = sbgpu.planning.find_plan(sbgpu.generate.cellular_scenario(8, k=9), device="numpy", max_iter=1)
assert found.score.feasible and abs(found.history[-1].best - found.value) < 1e-4
"""
    subprocess.run(
        [sys.executable, "-W", "error", "-c", code], check=True, cwd=Path(sbgpu.__file__).parents[1]
    )
