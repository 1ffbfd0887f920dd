// The two passes of L-BFGS over its history, which has `rows` vectors of the given length.
// A compact history keeps the upper 16 bits of each float (bfloat16), which halves the traffic.
#include "common.cuh"

template <typename T>
__device__ inline T widened(T value) { return value; }
__device__ inline float widened(unsigned short value) { return __uint_as_float((unsigned)value << 16); }
__device__ inline unsigned short shortened(float value) { return (__float_as_uint(value) + 0x8000u) >> 16; }

// Each block's share of history @ against. A thread reads only the places that it may have written.
template <typename T, typename Stored, typename Entries>
__device__ inline void products(Index rows, Index length, const Stored* history, double* partials,
                                Entries against) {
    constexpr int ROWS_PER_PASS = 64 / sizeof(T);
    ROLLED for (Index first = 0; first < rows; first += ROWS_PER_PASS) {
        T sums[ROWS_PER_PASS] = {};
        STRIDE(i, length) {
            const T own = against(i);
#pragma unroll
            for (int k = 0; k < ROWS_PER_PASS; ++k)
                if (first + k < rows) sums[k] += own * widened(history[(first + k) * length + i]);
        }
        store_partials(sums, rows - first, partials + first * gridDim.x);
    }
}

// Entry i of weights @ history. A row of weight zero is not read.
template <typename T, typename Stored>
__device__ inline T combination(Index rows, Index length, Index i, const T* weights, const Stored* history) {
    T sum = 0;
#pragma unroll 4
    for (Index row = 0; row < rows; ++row) {
        const T weight = weights[row];
        sum += weight * (weight != 0 ? T(widened(history[row * length + i])) : T(0));
    }
    return sum;
}

template <typename T>
__global__ void dots(Index rows, Index length, const T* against, const T* history,
                     double* __restrict__ partials) {
    products<T>(rows, length, history, partials, [&](Index i) { return against[i]; });
}
BOTH_PRECISIONS(dots)

// Stores `vector` in the slot first, which stands in for `against` unless that is `given`.
extern "C" __global__ void dots_compact(Index rows, Index length, Index slot, Index given,
                                        const float* __restrict__ vector, const float* __restrict__ against,
                                        unsigned short* history, double* __restrict__ partials) {
    STRIDE(i, length) history[slot * length + i] = shortened(vector[i]);
    products<float>(rows, length, history, partials,
                    [&](Index i) { return given ? against[i] : widened(history[slot * length + i]); });
}

template <typename T>
__global__ void combine(Index rows, Index length, Index slot, const T* __restrict__ weights, T* history) {
    STRIDE(i, length)
        history[slot * length + i] = combination(rows, length, i, weights, history);
}
BOTH_PRECISIONS(combine)

// Writes the combination to `vector` too, with all its digits.
extern "C" __global__ void combine_compact(Index rows, Index length, Index slot,
                                           const float* __restrict__ weights, unsigned short* history,
                                           float* __restrict__ vector) {
    STRIDE(i, length)
        history[slot * length + i] = shortened(vector[i] = combination(rows, length, i, weights, history));
}
