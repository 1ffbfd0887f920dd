// Entries of R R^T at given places, fused with the multipliers' projection.
// Constraint k below `direct` is the entry at place first + k. With direct = 0 only `entries` is written.
#include "prox.cuh"

// From the rows of R. A team takes its members' places in turn, so that it reads each row side by side,
// and then each member projects its own multiplier, so that those accesses are coalesced too.
template <typename T>
__global__ void sample_rows(Index count, Index width, Index team_bits, const int* __restrict__ rows,
                            const int* __restrict__ cols, const T* __restrict__ factor,
                            double* __restrict__ entries, Index first, Index direct, PROX_PARAMETERS) {
    const Team team(team_bits);
    Prox prox{PROX_ARGUMENTS};
    // The bound is the same for a whole warp, which must stay together for the shuffles.
    ROLLED for (Index own = thread_number(); own - threadIdx.x % 32 < count; own += thread_count()) {
        T entry = 0;
        ROLLED for (int member = 0; member < team.size; ++member) {
            const Index place = own - team.lane + member;
            T sum = 0;
            if (place < count) {
                const T *a = factor + rows[place] * width, *b = factor + cols[place] * width;
                for (Index c = team.lane; c < width; c += team.size) sum += a[c] * b[c];
            }
            sum = team_sum(sum, team.size);
            if (member == team.lane) entry = sum;
        }
        if (own < count) entries[own] = entry;
        if (own >= first && own < first + direct) prox.step(own - first, entry);
    }
    if (direct > 0) prox.store_sums();
}
BOTH_PRECISIONS(sample_rows)

// From R R^T, of order n. Only its upper triangle is read.
template <typename T>
__global__ void sample_dense(Index count, Index n, const int* __restrict__ rows, const int* __restrict__ cols,
                             const T* __restrict__ whole, double* __restrict__ entries, Index first,
                             Index direct, PROX_PARAMETERS) {
    Prox prox{PROX_ARGUMENTS};
    STRIDE(place, count) {
        const double entry = whole[rows[place] * n + cols[place]];
        entries[place] = entry;
        if (place >= first && place < first + direct) prox.step(place - first, entry);
    }
    if (direct > 0) prox.store_sums();
}
BOTH_PRECISIONS(sample_dense)
