"""The operations of the protocol, on arrays that are spread over the ranks."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.backends.protocol import Array, Backend, Clusters, Matrix, Pattern, Prox, Rows
from sbgpu.distributed import lanczos
from sbgpu.distributed.array import Shared
from sbgpu.distributed.clusters import SplitClusters
from sbgpu.distributed.costs import shared_by
from sbgpu.distributed.devices import find_seats, open_backends
from sbgpu.distributed.partition import divide
from sbgpu.distributed.pattern import SplitMatrix, SplitPattern, halo_of, joined_prox, split_prox
from sbgpu.distributed.space import Namespace, Space
from sbgpu.distributed.sparse import SplitCsr, SplitRows
from sbgpu.distributed.split import Split
from sbgpu.distributed.team import Rank, RankError, Team
from sbgpu.problem.layout import Layout, Places

_log = logging.getLogger("sbgpu")


def select_backends(
    team: Team, device: str, threads: int | None, *, terms: float = math.inf, time_limit: float | None = None
) -> "Undivided":
    open_backends(team, device, threads, terms, time_limit)
    return Undivided(team)


class Undivided:
    """What a run has before its first stage. Each stage asks for a back end that fits its own layout."""

    def __init__(self, team: Team) -> None:
        self.team, self.local = team, team.rank.backend
        self.name = self.local.name
        self.errors: tuple[type[BaseException], ...] = (RankError, *self.local.errors)
        self.costs = shared_by(team.size, self.local.costs)
        self._announced = False

    def divided(self, layout: Layout) -> Backend:
        announced, self._announced = self._announced, True
        if layout.n < self.team.size:
            if not announced:
                _log.info("rank 0 works alone: the problem has fewer rows than there are ranks")
            return self.local
        backend = DistributedBackend(self.team, layout)
        if not announced:
            rows, ghosts = max(backend.rows.counts), max(map(len, backend.halo.ghosts))
            _log.info(
                "%s", f"{self.team.size} ranks, each with up to {rows:,} rows and copies of {ghosts:,} more"
            )
        return backend


class DistributedBackend(Undivided):
    def __init__(self, team: Team, layout: Layout) -> None:
        super().__init__(team)
        places, self.division = layout.places, divide(layout, team.size)
        self.rows, owners, constraints = self.division
        self.halo, self._places = halo_of(places, self.division), places
        vectors = [Split.of(np.zeros(layout.vectors.shape[1]), team.size)]
        self.space = Space(team, [self.rows, constraints, owners, owners.followed_by(vectors)])
        self.xp: Any = Namespace(self.space)
        general = constraints.part(places.direct, layout.m)[0]
        self._matrix_rows = (
            self.rows,
            constraints,
            general,
            owners.part(0, places.sampled)[0].followed_by(vectors),
        )
        self._matrices: dict[int, SplitRows] = {}

    def parts(self) -> list[tuple[int, ...]]:
        """Each rank's rows, constraints, places, free bytes and ghosts."""
        free, (rows, places, constraints) = self.team.run(_free_memory), self.division
        if self.name != "gpu":
            machines = [seat.machine for seat in find_seats(self.team)]
            sharing = Counter(machines)
            free = [room // sharing[machine] for room, machine in zip(free, machines, strict=True)]
        ghosts = map(len, self.halo.ghosts)
        return list(zip(rows.counts, constraints.counts, places.counts, free, ghosts, strict=True))

    def free_memory(self) -> int:
        """For arrays that are not split."""
        return self.local.free_memory()

    def release(self) -> None:
        self.team.run(_release)

    def upload(self, array: np.ndarray) -> Array:
        place = self.space.place_for(array.shape)
        return self.local.upload(array) if place is None else self.space.scatter(array, *place)

    def download(self, array: Array) -> np.ndarray:
        self.team.post.pass_on_stop()
        return self.space.download(array)

    def random(self, shape: tuple[int, ...], dtype: type, seed: int) -> Array:
        return self.space.make(_random, shape, dtype, seed)

    def csr(self, matrix: scipy.sparse.csr_array) -> Any:
        return SplitCsr(self.space, matrix, self._split_of(matrix.shape[0]))

    def pattern(self, places: Places) -> Pattern:
        if places is not self._places:
            raise ValueError("a divided back end serves only the layout that it was made for")
        return SplitPattern(self.space, places, self.division, self.halo)

    def step(self, image: Array, prox: Prox) -> tuple[Array, Array]:
        like = next((array for array in (prox.box.lower, image) if isinstance(array, Shared)), None)
        split = self.space.first(len(image)) if like is None else like.split
        inputs = self.space.split(image, 0, split).held, *split_prox(self.space, prox, split)
        y, sums = self.team.hold_first(1, _step, *inputs)
        return Shared(self.space, y, 0, split), sums

    def lanczos_step(self, product: Array, basis: Array, tridiagonal: Array, step: int) -> None:
        space = self.space
        with self._written(tridiagonal, None) as small:
            if not isinstance(basis, Shared) or basis.axis != 1:
                with self._written(basis, None) as whole:
                    self.local.lanczos_step(space.whole(product), whole, small, step)
                return
            beta = float(small[step - 1, 1]) if step else 0.0
            product = space.split(product, 0, basis.split)
            row = self.team.run(lanczos.one_step, product.held, basis.held, step, beta)
            small[step] = self.local.upload(np.array(row))
            basis.writes.count += 1

    def batched_lanczos(
        self, matrix: Matrix, scale: Array | None, basis: Array, tridiagonal: Array
    ) -> Callable[[int, int], None] | None:
        if not any(isinstance(array, Shared | SplitMatrix) for array in (matrix, scale, basis, tridiagonal)):
            return self.local.batched_lanczos(matrix, scale, basis, tridiagonal)
        if not (isinstance(matrix, SplitMatrix) and isinstance(basis, Shared) and basis.axis == 1):
            return None
        inputs = matrix.held, matrix.pattern.border, *self._by_rows(scale), basis.held

        def advance(start: int, stop: int) -> None:
            with self._written(tridiagonal, None) as small:
                beta = float(small[start - 1, 1]) if start else 0.0
                rows = self.team.run(lanczos.steps, *inputs, range(start, stop), beta)
                small[start:stop] = self.local.upload(rows)
            basis.writes.count += 1

        return advance

    def factorise(self, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        return self.local.factorise(matrix)

    def retract(self, factor: Array, direction: Array, length: float, scale: tuple[Array, Array]) -> Array:
        inputs = *self._by_rows(factor, direction, scale[0]), self.space.common(scale[1])
        return Shared(self.space, self.team.hold(_retract, float(length), *inputs), 0, self.rows)

    def tangent(
        self, factor: Array, product: Array, scale: tuple[Array, Array], out: Array, pull: Array | None = None
    ) -> Array:
        inputs = *self._by_rows(factor, product, pull, scale[0]), self.space.common(scale[1])
        with self._written(out, self.rows) as target:
            return Shared(self.space, self.team.hold(_tangent, target.held, *inputs), 1, self.rows)

    def clusters(self, places: Places, chosen: np.ndarray, size: int, count: int | None = None) -> Clusters:
        if places is not self._places or count is not None:
            raise ValueError("a divided back end clusters only the layout that it was made for")
        return SplitClusters(self.space, places, self.division, chosen, size)

    def dots(self, history: Array, vector: Array) -> Array:
        return self.team.run(_dots, _spread(history).held, self.space.split(vector, 0, history.split).held)

    def combine(self, history: Array, coefficients: np.ndarray, slot: int) -> None:
        history.writes.count += 1
        self.team.run(_combine, _spread(history).held, coefficients, slot)

    def bilinear(self, matrices: Rows, chosen: slice, basis: Array, left: Array, right: Array) -> Array:
        if id(matrices) not in self._matrices:
            split = self._split_of(len(matrices.starts) - 1)
            self._matrices[id(matrices)] = SplitRows(self.space, matrices, split, basis)
        return self._matrices[id(matrices)].bilinear(chosen, basis, left, right)

    def _split_of(self, rows: int) -> Split:
        """For a sparse matrix with so many rows."""
        return next((split for split in self._matrix_rows if split.length == rows), self.space.first(rows))

    def _by_rows(self, *arrays: Array | None) -> list[Any]:
        return [None if array is None else self.space.split(array, 0, self.rows).held for array in arrays]

    @contextmanager
    def _written(self, array: Array, rows: Split | None) -> Iterator[Array]:
        """The array with that split, or on rank 0. If that takes a copy, the copy is written back."""
        target = self.space.whole(array) if rows is None else self.space.split(array, 0, rows)
        yield target
        if target is not array:
            array[...] = target if isinstance(array, Shared) else self.space.whole(target)
        elif isinstance(array, Shared):
            array.writes.count += 1


def _free_memory(rank: Rank) -> list[int]:
    return rank.post.collect(rank.backend.free_memory())


def _release(rank: Rank) -> None:
    rank.backend.release()


def _random(rank: Rank, shape: tuple[int, ...], dtype: type, seed: int) -> Array:
    return rank.backend.random(shape, dtype, seed + 2**31 * rank.number)


def _step(rank: Rank, image: Array, *prox: Array) -> tuple[Array, Array]:
    y, sums = rank.backend.step(image, joined_prox(prox))
    return y, rank.fabric.total(sums)


def _retract(rank: Rank, length: float, factor: Array, direction: Array, *scale: Array) -> Array:
    return rank.backend.retract(factor, direction, length, (scale[0], scale[1]))


def _tangent(
    rank: Rank, out: Array, factor: Array, product: Array, pull: Array | None, *scale: Array
) -> Array:
    return rank.backend.tangent(factor, product, (scale[0], scale[1]), out, pull)


def _spread(history: Shared) -> Shared:
    if history.axis != 1:
        raise ValueError("a history must be made with the size of a factor that is spread over the ranks")
    return history


def _dots(rank: Rank, history: Array, vector: Array) -> Array:
    return rank.fabric.total(rank.backend.dots(history, vector))


def _combine(rank: Rank, history: Array, coefficients: np.ndarray, slot: int) -> None:
    rank.backend.combine(history, coefficients, slot)
