// The values of C - A^T y on its fixed pattern.
#include "common.cuh"

// Nonzero q belongs to place[q]. The first n places are diagonal; the others are shared with a mirror.
// Multiplier k below `direct` is taken off the coefficient of place first + k.
// With `expanded`, each value also goes to its row and column of `dense`, as `expand` would put it there.
template <typename T>
__global__ void refresh(Index count, Index n, Index first, Index direct, const int* __restrict__ place,
                        const double* __restrict__ coefficients, const double* __restrict__ y,
                        T* __restrict__ values, Index expanded, const int* __restrict__ rows,
                        const int* __restrict__ cols, T* __restrict__ dense) {
    STRIDE(q, count) {
        const int k = place[q];
        const double taken = k >= first && k < first + direct ? y[k - first] : 0.0;
        const T value = (T)(coefficients[k] - taken) * (k < n ? T(1) : T(0.5));
        values[q] = value;
        if (expanded) dense[rows[q] * n + cols[q]] = value;
    }
}
BOTH_PRECISIONS(refresh)

// Copy a CSR matrix into a dense one that is zero off the pattern, with a warp to each row, and note each
// nonzero's row for `refresh`.
template <typename T>
__global__ void expand(Index n, const Index* __restrict__ starts, const int* __restrict__ cols,
                       const T* __restrict__ values, int* __restrict__ rows, T* __restrict__ dense) {
    const Team team(5);
    const Index row = team.number;
    if (row >= n) return;
    ROLLED for (Index q = starts[row] + team.lane; q < starts[row + 1]; q += team.size) {
        dense[row * n + cols[q]] = values[q];
        rows[q] = row;
    }
}
BOTH_PRECISIONS(expand)
