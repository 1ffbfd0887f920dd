// The passes over the last steps and gradients, which are `rows` vectors of the given length.
#include "common.cuh"

// Each block's share of history @ vector.
template <typename T>
__global__ void dots(Index rows, Index length, const T* vector, const T* history, double* __restrict__ partials) {
    constexpr int ROWS_PER_PASS = 64 / sizeof(T);
    ROLLED for (Index first = 0; first < rows; first += ROWS_PER_PASS) {
        T sums[ROWS_PER_PASS] = {};
        STRIDE(i, length) {
            const T own = vector[i];
#pragma unroll
            for (int k = 0; k < ROWS_PER_PASS; ++k)
                if (first + k < rows) sums[k] += own * history[(first + k) * length + i];
        }
        store_partials(sums, rows - first, partials + first * gridDim.x);
    }
}
BOTH_PRECISIONS(dots)

// history[slot] = weights @ history. A row of weight zero is not read.
// Three weights come as `first` to `third`, which saves a copy, and `weights` is then not read.
template <typename T>
__global__ void combine(Index rows, Index length, Index slot, double first, double second, double third,
                        const T* weights, T* history) {
    const T a = first, b = second, c = third;
    STRIDE(i, length) {
        T sum = 0;
#pragma unroll 4
        for (Index row = 0; row < rows; ++row) {
            const T weight = rows != 3 ? weights[row] : row == 0 ? a : row == 1 ? b : c;
            sum += weight * (weight != 0 ? history[row * length + i] : T(0));
        }
        history[slot * length + i] = sum;
    }
}
BOTH_PRECISIONS(combine)
