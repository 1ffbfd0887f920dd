"""The repair on the device and the proof in a thread, with the real CuPy."""

import threading

import pytest

import sbgpu
from bench.stress.features.beside import Eager
from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.driver.candidate import Candidate


@pytest.mark.gpu
def test_the_device_repairs_as_well_as_the_host_and_a_thread_proves_it(runner, monkeypatch):
    problem, proofs, prove = (
        sbgpu.models.frequency_assignment(sbgpu.generate.cellular_network(30)),
        [],
        Candidate.prove,
    )

    def watched(point, *given):
        proof = prove(point, *given)
        proofs.append((threading.current_thread() is threading.main_thread(), point, proof))
        return proof

    monkeypatch.setattr(Candidate, "prove", watched)
    monkeypatch.setattr(CudaBackend, "costs", Eager(iteration=0.6))
    result = sbgpu.solve(problem, device="gpu", method="bundle", max_iter=3)
    assert sbgpu.verify(problem, result) and not result.message
    on_main, point, proof = proofs[0]
    assert not on_main and proof.repaired.on_device
    point.repair.device = None
    on_host = point.repaired(float("inf"), None)
    assert proof.certificate.value == pytest.approx(on_host.value, abs=0.05 * point.error)
