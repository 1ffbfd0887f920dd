// The small steps that end a gradient, in as few launches as can be.
#include "common.cuh"

// Block k below 5 + slots adds up one row into sums[k]: three of `projection`, two of `along`, and then those
// of `products`. The other blocks add the first row of `along` to y.
extern "C" __global__ void finish(Index n, Index slots, Index projection_length, Index products_length,
                                  const double* __restrict__ projection, const double* __restrict__ along,
                                  const double* __restrict__ products, double* __restrict__ sums,
                                  double* __restrict__ y) {
    const Index k = blockIdx.x;
    if (k >= 5 + slots) {
        const Index i = thread_number() - (5 + slots) * THREADS;
        if (i < n) y[i] += along[i];
        return;
    }
    const Index length = k < 3 ? projection_length : k < 5 ? n : products_length;
    const double* row = k < 3 ? projection + k * length : k < 5 ? along + (k - 3) * length : products + (k - 5) * length;
    double sum = 0;
#pragma unroll 4
    for (Index i = threadIdx.x; i < length; i += THREADS) sum += row[i];
    sum = block_sum(sum);
    if (threadIdx.x == 0) sums[k] = sum;
}

extern "C" __global__ void accumulate(Index count, double weight, const double* __restrict__ y,
                                      double* __restrict__ total) {
    STRIDE(i, count) total[i] += weight * y[i];
}
