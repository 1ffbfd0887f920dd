// A matrix times one vector. Unlike a call into cuSPARSE or cuBLAS, these can be part of a CUDA graph.
#include "common.cuh"

// The first `hubs` blocks take one of the `listed` rows each, which are those with more than `longest` nonzeros.
// In the other blocks a team takes each remaining row.
template <typename T>
__global__ void sparse_times_vector(Index n, Index team_bits, Index longest, Index hubs,
                                    const int* __restrict__ listed, const Index* __restrict__ starts,
                                    const int* __restrict__ cols, const T* __restrict__ values,
                                    const T* __restrict__ vector, T* __restrict__ out) {
    const Team team(team_bits);
    const bool hub = blockIdx.x < hubs;
    const Index row = hub ? listed[blockIdx.x] : team.number - (hubs * THREADS >> team_bits);
    const Index start = row < n ? starts[row] : 0, length = row < n ? starts[row + 1] - start : 0;
    const bool own = row < n && (hub || length <= longest);
    const int lane = hub ? threadIdx.x : team.lane, size = hub ? THREADS : team.size;
    T sum = 0;
    if (own) {
#pragma unroll 4
        for (Index q = start + lane; q < start + length; q += size) sum += values[q] * vector[cols[q]];
    }
    sum = hub ? (T)block_sum(sum) : team_sum(sum, team.size);
    if (own && lane == 0) out[row] = sum;
}
BOTH_PRECISIONS(sparse_times_vector)

// A team to each row. With `add`, the product is added to `out`.
template <typename T>
__global__ void dense_times_vector(Index n, Index width, Index team_bits, Index add, const T* __restrict__ matrix,
                                   const T* __restrict__ vector, T* __restrict__ out) {
    const Team team(team_bits);
    const Index row = team.number, columns = row < n ? width : 0;
    T sum = 0;
#pragma unroll 4
    for (Index c = team.lane; c < columns; c += team.size) sum += matrix[row * width + c] * vector[c];
    sum = team_sum(sum, team.size);
    if (row < n && team.lane == 0) out[row] = add ? out[row] + sum : sum;
}
BOTH_PRECISIONS(dense_times_vector)
