// What all kernels share. NVRTC has no standard headers, so none is included.
// Scalar parameters are Index or double, because CuPy passes a Python int and float as those.
#ifndef SBGPU_COMMON
#define SBGPU_COMMON

typedef long long Index;

// Every launch has blocks of this many threads, in one dimension.
#define THREADS 256

// NVRTC is told which instances to make. Other compilers need a use of each.
#ifdef __CUDACC_RTC__
#define BOTH_PRECISIONS(kernel)
#else
#define BOTH_PRECISIONS(kernel) void* kernel##_instances[] = {(void*)kernel<float>, (void*)kernel<double>};
#endif

__device__ inline Index thread_number() { return (Index)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline Index thread_count() { return (Index)gridDim.x * THREADS; }

// Unrolling is most of what the compiler spends its time on, so only the inner loops of products get it.
#define ROLLED _Pragma("unroll 1")
#define STRIDE(i, count) ROLLED for (Index i = thread_number(); i < (count); i += thread_count())

// A team is 2^team_bits neighbouring threads of a warp, which share one row or one entry.
struct Team {
    int size, lane;
    Index number;
    __device__ explicit Team(Index team_bits)
        : size(1 << team_bits), lane(threadIdx.x & (size - 1)), number(thread_number() >> team_bits) {}
};

// Every member gets its team's sum. The whole warp must call this.
template <typename T>
__device__ inline T team_sum(T value, int size) {
    ROLLED for (int distance = size >> 1; distance > 0; distance >>= 1)
        value += __shfl_xor_sync(0xffffffffu, value, distance);
    return value;
}

// Every thread gets its block's sum, added in a fixed order. The whole block must call this.
__device__ inline double block_sum(double value) {
    __shared__ double warps[THREADS / 32];
    value = team_sum(value, 32);
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = value;
    __syncthreads();
    double sum = 0;
    for (int warp = 0; warp < THREADS / 32; ++warp) sum += warps[warp];
    __syncthreads();  // The next call overwrites `warps`.
    return sum;
}

// Write the block's sums of the first `count` values to its column of `partials`, which has a row for each.
// The whole block must call this.
template <typename T, int MOST>
__device__ inline void store_partials(const T (&values)[MOST], Index count, double* partials) {
    __shared__ T threads[MOST][THREADS];
#pragma unroll
    for (int k = 0; k < MOST; ++k) threads[k][threadIdx.x] = values[k];
    __syncthreads();
    const int lane = threadIdx.x % 32;
    ROLLED for (int k = threadIdx.x / 32; k < MOST && k < count; k += THREADS / 32) {
        double sum = 0;
        ROLLED for (int thread = lane; thread < THREADS; thread += 32) sum += threads[k][thread];
        sum = team_sum(sum, 32);
        if (lane == 0) partials[k * gridDim.x + blockIdx.x] = sum;
    }
    __syncthreads();  // The next call overwrites `threads`.
}

#endif
