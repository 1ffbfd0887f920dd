// The values of C - A^T y on its fixed pattern.
#include "common.cuh"

// Nonzero q belongs to place[q]. The first n places are diagonal; the others are shared with a mirror.
template <typename T>
__global__ void refresh(Index count, Index n, const int* __restrict__ place,
                        const double* __restrict__ coefficients, T* __restrict__ values) {
    for (Index q = thread_number(); q < count; q += thread_count()) {
        const int k = place[q];
        values[q] = (T)coefficients[k] * (k < n ? T(1) : T(0.5));
    }
}
BOTH_PRECISIONS(refresh)

// Copy a CSR matrix into a zeroed dense one, with a warp to each row.
template <typename T>
__global__ void expand(Index n, const Index* __restrict__ starts, const int* __restrict__ cols,
                       const T* __restrict__ values, T* __restrict__ dense) {
    const Team team(5);
    const Index row = team.number;
    if (row >= n) return;
    for (Index q = starts[row] + team.lane; q < starts[row + 1]; q += team.size)
        dense[row * n + cols[q]] = values[q];
}
BOTH_PRECISIONS(expand)
