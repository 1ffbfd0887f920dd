// The multipliers' projection, for an image that is already there.
#include "prox.cuh"

extern "C" __global__ void step(Index count, const double* __restrict__ image, PROX_PARAMETERS) {
    Prox prox{PROX_ARGUMENTS};
    STRIDE(k, count) prox.step(k, image[k]);
    prox.store_sums();
}
