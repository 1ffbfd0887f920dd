// Standard normal numbers that depend only on the seed and the position, so there is no state to set up.
#include "common.cuh"

// The output function of SplitMix64 (Steele, Lea and Flood 2014).
__device__ inline unsigned long long mix(unsigned long long bits) {
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9ull;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebull;
    return bits ^ (bits >> 31);
}

// Box and Muller's transform, on two 24-bit uniform numbers. The one under the logarithm is never zero.
extern "C" __global__ void normal(Index count, Index seed, float* __restrict__ out) {
    const unsigned long long stream = mix(seed);
    STRIDE(i, count) {
        const unsigned long long bits = mix(stream + (i + 1) * 0x9e3779b97f4a7c15ull);
        const float radial = (float)((bits >> 40) + 1) / 16777216, turn = (float)(bits & 0xffffff) / 16777216;
        out[i] = sqrtf(-2 * logf(radial)) * cospif(2 * turn);
    }
}
