// The two passes of L-BFGS over its history, which has `rows` vectors of the given length.
#include "common.cuh"

#define ROWS_PER_PASS 16

// Each block's share of history @ history[slot].
template <typename T>
__global__ void dots(Index rows, Index length, Index slot, const T* __restrict__ history,
                     double* __restrict__ partials) {
    for (Index first = 0; first < rows; first += ROWS_PER_PASS) {
        T sums[ROWS_PER_PASS] = {};
        for (Index i = thread_number(); i < length; i += thread_count()) {
            const T own = history[slot * length + i];
#pragma unroll
            for (int k = 0; k < ROWS_PER_PASS; ++k)
                if (first + k < rows) sums[k] += own * history[(first + k) * length + i];
        }
#pragma unroll
        for (int k = 0; k < ROWS_PER_PASS; ++k)
            if (first + k < rows) store_partial(sums[k], partials, first + k);
    }
}
BOTH_PRECISIONS(dots)

// history[slot] = weights @ history. A row of weight zero is not read.
template <typename T>
__global__ void combine(Index rows, Index length, Index slot, const T* __restrict__ weights, T* history) {
    for (Index i = thread_number(); i < length; i += thread_count()) {
        T sum = 0;
#pragma unroll 4
        for (Index row = 0; row < rows; ++row) {
            const T weight = weights[row];
            sum += weight * (weight != 0 ? history[row * length + i] : T(0));
        }
        history[slot * length + i] = sum;
    }
}
BOTH_PRECISIONS(combine)
