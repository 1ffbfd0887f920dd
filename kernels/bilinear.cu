// The rows behind the subproblem's Gram matrix: out[k, c] = basis[:, left[c]]^T A_k basis[:, right[c]].
#include "common.cuh"

// A team to each entry of `out`. A_k is the sum over starts[k] <= q < starts[k + 1] of
// values[q] (e_i e_j^T + e_j e_i^T) / 2, with i = rows[q] and j = cols[q].
extern "C" __global__ void bilinear(Index count, Index pairs, Index width, Index team_bits,
                                    const Index* __restrict__ starts, const int* __restrict__ rows,
                                    const int* __restrict__ cols, const double* __restrict__ values,
                                    const double* __restrict__ basis, const int* __restrict__ left,
                                    const int* __restrict__ right, double* __restrict__ out) {
    const Team team(team_bits);
    const Index k = team.number / pairs, c = team.number % pairs;
    double sum = 0;
    if (k < count) {
        const int l = left[c], r = right[c];
        ROLLED for (Index q = starts[k] + team.lane; q < starts[k + 1]; q += team.size) {
            const double *a = basis + rows[q] * width, *b = basis + cols[q] * width;
            sum += values[q] * (a[l] * b[r] + a[r] * b[l]);
        }
    }
    sum = team_sum(sum, team.size);
    if (k < count && team.lane == 0) out[team.number] = sum / 2;
}
