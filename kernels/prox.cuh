// The multiplier that minimises h(y) + (y - centre)^2 / (2 step) - image y, one constraint at a time.
#ifndef SBGPU_PROX
#define SBGPU_PROX
#include "common.cuh"

#define PROX_PARAMETERS                                                                                 \
    const double *__restrict__ lower, const double *__restrict__ upper,                                 \
        const double *__restrict__ y_lower, const double *__restrict__ y_upper,                         \
        const double *__restrict__ centre, const double *__restrict__ steps, double *y, double *partials
#define PROX_ARGUMENTS lower, upper, y_lower, y_upper, centre, steps, y, partials

struct Prox {
    const double *lower, *upper, *y_lower, *y_upper, *centre, *steps;
    double *y, *partials;
    double support = 0, pairing = 0, quadratic = 0;

    // fmin and fmax drop a NaN, but one in the image still reaches the host through `pairing`.
    __device__ void step(Index k, double image) {
        const double low = lower[k], high = upper[k], from = centre[k], length = steps[k];
        double to = fmax(from + length * (image - high), 0.0) + fmin(from + length * (image - low), 0.0);
        to = fmin(fmax(to, y_lower[k]), y_upper[k]);
        y[k] = to;
        support += (to > 0 ? high : low) * to;
        pairing += image * to;
        quadratic += (to - from) * ((to - from) / length) / 2;
    }

    // The whole block must call this.
    __device__ void store_sums() {
        const double sums[] = {support, pairing, quadratic};
        store_partials(sums, 3, partials);
    }
};

#endif
