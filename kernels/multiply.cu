// A CSR matrix times a row-major block. The members of a team take neighbouring columns.
#include "common.cuh"

#define COLUMNS_PER_THREAD 4

// A team to each row of at most `longest` nonzeros. The other rows are left to multiply_long.
template <typename T>
__global__ void multiply_short(Index n, Index width, Index team_bits, Index longest,
                               const Index* __restrict__ starts, const int* __restrict__ cols,
                               const T* __restrict__ values, const T* __restrict__ block, T* __restrict__ out) {
    const Team team(team_bits);
    const Index row = team.number;
    if (row >= n) return;
    const Index start = starts[row], stop = starts[row + 1];
    if (stop - start > longest) return;
    ROLLED for (Index c = team.lane; c < width; c += COLUMNS_PER_THREAD * team.size) {
        T sums[COLUMNS_PER_THREAD] = {};
        for (Index q = start; q < stop; ++q) {
            const T value = values[q];
            const T* source = block + cols[q] * width + c;
#pragma unroll
            for (int k = 0; k < COLUMNS_PER_THREAD; ++k)
                if (c + k * team.size < width) sums[k] += value * source[k * team.size];
        }
#pragma unroll
        for (int k = 0; k < COLUMNS_PER_THREAD; ++k)
            if (c + k * team.size < width) out[row * width + c + k * team.size] = sums[k];
    }
}
BOTH_PRECISIONS(multiply_short)

// A block to each of `count` listed rows and each strip of 2^team_bits columns. Its teams share the nonzeros.
// Blocks that run together work on the same strip, which then stays in the cache.
template <typename T>
__global__ void multiply_long(Index count, Index width, Index team_bits, const int* __restrict__ listed,
                              const Index* __restrict__ starts, const int* __restrict__ cols,
                              const T* __restrict__ values, const T* __restrict__ block, T* __restrict__ out) {
    __shared__ T sums[THREADS];
    const Team team(team_bits);
    const Index row = listed[blockIdx.x % count], c = blockIdx.x / count * team.size + team.lane;
    const Index stop = starts[row + 1];
    T sum = 0;
    if (c < width)
        for (Index q = starts[row] + (threadIdx.x >> team_bits); q < stop; q += THREADS >> team_bits)
            sum += values[q] * block[cols[q] * width + c];
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (threadIdx.x >= team.size || c >= width) return;
    ROLLED for (int other = team.lane + team.size; other < THREADS; other += team.size) sum += sums[other];
    out[row * width + c] = sum;
}
BOTH_PRECISIONS(multiply_long)
