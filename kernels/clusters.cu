// The preconditioner with one matrix for each cluster of rows. All matrices are width x width and row-major.
#include "common.cuh"

#define TILE 4

// A team's part of one cluster's result: TILE rows, and TILE columns for each member. Neighbouring teams
// take the same columns, so that they find them in the cache.
template <typename T>
struct Tile {
    Index cluster;
    int row, column, spacing;
    T sums[TILE][TILE] = {};

    __device__ Tile(unsigned rows, unsigned width, Index team_bits) {
        const Team team(team_bits);
        const unsigned number = team.number, strip = TILE * team.size;
        const unsigned groups = (rows + TILE - 1) / TILE, strips = (width + strip - 1) / strip;
        cluster = number / groups / strips;
        row = number % groups * TILE, column = number / groups % strips * strip + team.lane, spacing = team.size;
    }

    // sums += left right^T, where `right` is a whole row.
    __device__ void add(const T (&left)[TILE], const T* right, int width) {
#pragma unroll
        for (int j = 0; j < TILE; ++j) {
            const T entry = column + j * spacing < width ? right[column + j * spacing] : T(0);
#pragma unroll
            for (int i = 0; i < TILE; ++i) sums[i][j] += left[i] * entry;
        }
    }
};

// matrices[c] = I + trace * (the sum of w r r^T) / (the sum of w), over starts[c] <= q < starts[c + 1],
// with w = weights[q] and r = factor[neighbours[q]].
template <typename T>
__global__ void cluster_curvature(Index count, Index width, Index team_bits, double trace,
                                  const Index* __restrict__ starts, const int* __restrict__ neighbours,
                                  const double* __restrict__ weights, const T* __restrict__ factor,
                                  T* __restrict__ matrices) {
    Tile<T> tile(width, width, team_bits);
    if (tile.cluster >= count) return;
    T total = 0;
    ROLLED for (Index q = starts[tile.cluster]; q < starts[tile.cluster + 1]; ++q) {
        const T weight = weights[q], *source = factor + neighbours[q] * width;
        T left[TILE];
#pragma unroll
        for (int i = 0; i < TILE; ++i) left[i] = tile.row + i < width ? weight * source[tile.row + i] : T(0);
        tile.add(left, source, width);
        total += weight;
    }
    const T scale = total > 0 ? (T)trace / total : T(0);
#pragma unroll
    for (int i = 0; i < TILE; ++i)
#pragma unroll
        for (int j = 0; j < TILE; ++j) {
            const int row = tile.row + i, column = tile.column + j * tile.spacing;
            if (row < width && column < width)
                matrices[(tile.cluster * width + row) * width + column] = scale * tile.sums[i][j] + (row == column);
        }
}
BOTH_PRECISIONS(cluster_curvature)

// out[i] = block[i] @ matrices[c] for the `size` rows i in members[c]. A row that is listed twice in its
// cluster gets the same numbers twice.
template <typename T>
__global__ void cluster_multiply(Index count, Index size, Index width, Index team_bits,
                                 const int* __restrict__ members, const T* __restrict__ matrices,
                                 const T* __restrict__ block, T* __restrict__ out) {
    Tile<T> tile(size, width, team_bits);
    if (tile.cluster >= count) return;
    const int columns = width;
    int rows[TILE];
#pragma unroll
    for (int i = 0; i < TILE; ++i) rows[i] = members[tile.cluster * size + (tile.row + i < size ? tile.row + i : size - 1)];
    const T* right = matrices + tile.cluster * width * width;
#pragma unroll(8 / sizeof(T))
    for (int k = 0; k < columns; ++k, right += columns) {
        T left[TILE];
#pragma unroll
        for (int i = 0; i < TILE; ++i) left[i] = block[(Index)rows[i] * columns + k];
        tile.add(left, right, columns);
    }
#pragma unroll
    for (int i = 0; i < TILE; ++i)
#pragma unroll
        for (int j = 0; j < TILE; ++j) {
            const int column = tile.column + j * tile.spacing;
            if (column < columns) out[(Index)rows[i] * columns + column] = tile.sums[i][j];
        }
}
BOTH_PRECISIONS(cluster_multiply)
