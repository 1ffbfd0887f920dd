"""Violated triangle inequalities, found among the rows of the factor (Helmberg's habilitation, 6.2.3)."""

import numpy as np

_ENTRIES = 2**24
_BLOCK_ENTRIES = 2**20
_MOST_CANDIDATES = 2048


def violated_triangles(
    vectors: np.ndarray, edges: np.ndarray, wanted: int, least: float, generator: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Triples (i, j, k) of unit `vectors`, and signs for ij, jk and ki, with `sum(sign * X) < -1 - least`.

    With signs a and b, the inequality says `|v_i + a v_j + b v_k|^2 >= 1`. So the best k for a pair is the
    vector most nearly parallel to `v_i + a v_j`. While few enough, all pairs are tried and nothing is missed.
    Otherwise a sample is, half of it from `edges`, and each then swaps its first node for a better one.
    """
    n = len(vectors)
    if n < 3:
        return []
    vectors = vectors.astype(np.float32)
    complete = n**3 <= _ENTRIES
    if complete:
        first, second = np.tile(np.triu_indices(n, 1), 2)
        signs = np.repeat([1, -1], len(first) // 2).astype(np.float32)
    else:
        count = 4 * wanted
        first = generator.integers(n, size=count)
        second = (first + generator.integers(1, n, size=count)) % n
        if len(edges):
            first[::2], second[::2] = generator.permuted(generator.choice(edges, count // 2), axis=1).T
        signs = np.where(np.einsum("ij,ij->i", vectors[first], vectors[second]) > 0, -1, 1).astype(np.float32)
    found = []
    for _ in range(1 if complete else 2):
        third, third_signs, violations = _best_third(vectors, first, second, signs, generator)
        found.append((first, second, third, signs, third_signs, violations))
        first, second, signs = second, third, signs * third_signs
    i, j, k, a, b, violations = (np.concatenate(column) for column in zip(*found, strict=True))
    worst = np.argsort(-violations, kind="stable")[: min(6 * wanted, int((violations > least).sum()))]
    return list(zip(np.column_stack([i, j, k])[worst], np.column_stack([a, a * b, b])[worst], strict=True))


def _best_third(
    vectors: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    signs: np.ndarray,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair the best third node, its sign and the violation."""
    n = len(vectors)
    height = _BLOCK_ENTRIES // min(n, _MOST_CANDIDATES)
    third, products, lengths = np.empty(len(first), np.int64), np.empty(len(first)), np.empty(len(first))
    for start in range(0, len(first), height):
        block = slice(start, start + height)
        candidates = generator.choice(n, min(n, _MOST_CANDIDATES), replace=False)
        sums = vectors[first[block]] + signs[block, None] * vectors[second[block]]
        inner = sums @ vectors[candidates].T
        best = np.abs(inner).argmax(axis=1)
        third[block], products[block] = candidates[best], inner[np.arange(len(best)), best]
        lengths[block] = np.einsum("ij,ij->i", sums, sums)
    violations = np.where((third == first) | (third == second), 0, np.abs(products) - lengths / 2)
    return third, np.where(products > 0, -1, 1).astype(np.float32), violations
