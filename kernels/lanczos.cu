// One step of the three-term recurrence, with alpha and beta kept on the device.
#include "common.cuh"

__device__ inline double total(const double* partials, Index row) {
    double sum = 0;
    ROLLED for (Index k = threadIdx.x; k < gridDim.x; k += THREADS) sum += partials[row * gridDim.x + k];
    return block_sum(sum);
}

// Runs phases `first` to `last` of 0, 1 and 2. Each needs a sum over all blocks from the one before, so
// a grid of one block can run all three in one launch, and a larger grid needs a launch for each.
//
// A graph's arguments are fixed, so in a batch `step` counts from `*position`, and the next product's
// input goes to `following`. The recurrence is then that of Diag(scale) S Diag(scale).
// Unless `batched` is set, those three are not touched.
template <typename T>
__global__ void lanczos_step(Index n, Index step, Index first, Index last, T* __restrict__ product, T* basis,
                             double* tridiagonal, double* partials, Index batched,
                             const Index* __restrict__ position, const T* __restrict__ scale,
                             T* __restrict__ following) {
    if (batched) step += *position;
    T* current = basis + step * n;
    ROLLED for (Index phase = first; phase <= last; ++phase) {
        const double reduced = phase > 0 ? total(partials, phase - 1) : 0;
        T sum = 0;
        if (phase == 0) {
            const T beta = step > 0 ? (T)tridiagonal[2 * step - 1] : T(0);
            STRIDE(i, n) {
                const T rest = product[i] * (batched ? scale[i] : T(1)) - (step > 0 ? beta * current[i - n] : T(0));
                product[i] = rest;
                sum += rest * current[i];
            }
        } else if (phase == 1) {
            if (thread_number() == 0) tridiagonal[2 * step] = reduced;
            STRIDE(i, n) {
                const T rest = product[i] - (T)reduced * current[i];
                product[i] = rest;
                sum += rest * rest;
            }
        } else {
            const double beta = sqrt(reduced);
            if (thread_number() == 0) tridiagonal[2 * step + 1] = beta;
            const T inverse = beta > 0 ? (T)(1 / beta) : T(0);
            STRIDE(i, n) {
                const T entry = inverse * product[i];
                current[n + i] = entry;
                if (batched) following[i] = entry * scale[i];
            }
            return;
        }
        // With one block, thread 0 both stores this and reads it back, so no barrier is needed.
        const double whole = block_sum(sum);
        if (threadIdx.x == 0) partials[phase * gridDim.x + blockIdx.x] = whole;
    }
}
BOTH_PRECISIONS(lanczos_step)

// Set the position to `steps`, or with `relative` move it on by as many.
extern "C" __global__ void lanczos_seek(Index steps, Index relative, Index* position) {
    if (thread_number() == 0) *position = steps + (relative ? *position : 0);
}
