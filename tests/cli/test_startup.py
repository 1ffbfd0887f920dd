"""What a command loads."""

import json
import os
import subprocess
import sys

from sbgpu import generate, io, models
from sbgpu.backends.select import device_for_one_run


def in_process(script, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_max_cut_loads_only_what_it_needs(tmp_path):
    io.write_graph(generate.random_graph(300, edges=6000), path := tmp_path / "graph.txt")
    script = f"""
import json, sys
sys.modules["cupy"] = None
from sbgpu.cli.main import main
main(["maxcut", {str(path)!r}, "--json", "-q"])
print(json.dumps(list(sys.modules)), file=sys.stderr)
import numpy
numpy.testing.assert_equal(numpy.polynomial.Polynomial([1, 2])(3), 7)
"""
    done = in_process(script)
    result, loaded = json.loads(done.stdout), set(json.loads(done.stderr))
    assert (result["status"], result["device"]) == ("optimal", "numpy")
    assert not loaded & {"numba", "numpy.f2py.crackfortran", "unittest", "sbgpu.io.graphs.edge_list"}


def test_numba_is_loaded_where_it_pays(monkeypatch):
    monkeypatch.setattr("sbgpu.backends.select.installed", lambda name: name != "cupy")
    small, large = (models.max_cut(generate.toroidal_graph([side] * 2)) for side in (70, 200))
    network = models.frequency_assignment(generate.cellular_network(200))
    assert device_for_one_run(small, 1e-4, None) == device_for_one_run(network, 1e-4, 0.5) == "numpy"
    for problem, tol in ((small, 1e-8), (large, 1e-4), (network, 1e-4)):
        assert device_for_one_run(problem, tol, None) == "auto"
