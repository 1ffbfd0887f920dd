"""SCS, which solves min c^T x subject to b - A x in a cone: on our primal, or on our dual."""

import time
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from bench.peers.attempt import Arena, Attempt
from bench.peers.packed import Packed


def attempts(arena: Arena, *, dual: bool) -> Iterator[Attempt]:
    import scs

    flat = arena.flat
    arena.require_memory(600.0 * flat.n**2)
    packed = Packed(flat)
    equal = flat.lower == flat.upper
    groups = [
        np.flatnonzero(mask)
        for mask in (equal, ~equal & (flat.upper < np.inf), ~equal & (flat.lower > -np.inf))
    ]
    # One row for each equation, then one of the form a^T x <= b for each side of an inequality.
    source, signs = np.concatenate(groups), np.repeat([1.0, 1.0, -1.0], [len(group) for group in groups])
    rows = scipy.sparse.diags_array(signs) @ packed.matrix[source]
    sides = np.where(signs > 0, flat.upper[source], -flat.lower[source])
    equations, inequalities = len(groups[0]), len(source) - len(groups[0])
    cone = {"z": 0 if dual else equations, "l": inequalities, "s": packed.sizes.tolist()}
    if dual:
        blocks = [-scipy.sparse.eye_array(inequalities, len(source), k=equations), -rows.T]
        data = {"b": np.append(np.zeros(inequalities), -packed.cost), "c": sides}
    else:
        blocks = [rows, -scipy.sparse.eye_array(packed.length)]
        data = {"b": np.append(sides, np.zeros(packed.length)), "c": -packed.cost}
    data["A"] = scipy.sparse.csc_matrix(scipy.sparse.vstack(blocks))
    settings = {"verbose": False, "time_limit_secs": float(arena.job.time_limit), "max_iters": 10**8}
    for tolerance in arena.tolerances():
        accuracy = {} if tolerance is None else {"eps_abs": tolerance, "eps_rel": tolerance}
        began = time.perf_counter()
        answer = scs.SCS(data, cone, **settings, **accuracy).solve()
        seconds, info = time.perf_counter() - began, answer["info"]
        multipliers, x = (answer["x"], answer["y"][inequalities:]) if dual else (answer["y"], answer["x"])
        yield Attempt(
            seconds=seconds,
            objective=flat.sign * (packed.cost @ x + flat.offset),
            y=np.bincount(source, signs * multipliers[: len(source)], flat.m),
            last=info["status"] != "solved",
            details={"peer_tol": tolerance, "iterations": info["iter"], "message": info["status"]},
        )
