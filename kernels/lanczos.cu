// One step of the three-term recurrence, with alpha and beta kept on the device.
#include "common.cuh"

__device__ inline double total(const double* partials, Index row) {
    double sum = 0;
    for (Index k = threadIdx.x; k < gridDim.x; k += THREADS) sum += partials[row * gridDim.x + k];
    return block_sum(sum);
}

// Runs phases `first` to `last` of 0, 1 and 2. Each needs a sum over all blocks from the one before, so
// a grid of one block can run all three in one launch, and a larger grid needs a launch for each.
template <typename T>
__global__ void lanczos_step(Index n, Index step, Index first, Index last, T* product, T* basis,
                             double* tridiagonal, double* partials) {
    T* current = basis + step * n;
    for (Index phase = first; phase <= last; ++phase) {
        T sum = 0;
        if (phase == 0) {
            const T beta = step > 0 ? (T)tridiagonal[2 * step - 1] : T(0);
            for (Index i = thread_number(); i < n; i += thread_count()) {
                if (step > 0) product[i] -= beta * current[i - n];
                sum += product[i] * current[i];
            }
        } else if (phase == 1) {
            const double alpha = total(partials, 0);
            if (thread_number() == 0) tridiagonal[2 * step] = alpha;
            for (Index i = thread_number(); i < n; i += thread_count()) {
                product[i] -= (T)alpha * current[i];
                sum += product[i] * product[i];
            }
        } else {
            const double beta = sqrt(total(partials, 1));
            if (thread_number() == 0) tridiagonal[2 * step + 1] = beta;
            const T inverse = beta > 0 ? (T)(1 / beta) : T(0);
            for (Index i = thread_number(); i < n; i += thread_count()) current[n + i] = inverse * product[i];
            return;
        }
        // With one block, thread 0 both stores this and reads it back, so no barrier is needed.
        store_partial(sum, partials, phase);
    }
}
BOTH_PRECISIONS(lanczos_step)
