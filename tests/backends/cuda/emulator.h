// Runs CUDA kernels on the CPU, with one fiber for each thread of a block.
//
// A warp runs as far ahead as it may, so a missing barrier shows in one of the two thread orders.
// It is stricter than a device: all threads of a warp must reach a shuffle, and all of a block a barrier.
#include <math.h>
#include <stdlib.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static
#define EXPORT extern "C" __attribute__((visibility("default")))
// The sanitizer must not take a jump between fibers for the unwinding of one stack.
#define UNCHECKED __attribute__((noinline, no_sanitize_address))

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

namespace emulator {

enum State { SHUFFLE, BARRIER, DONE };
constexpr int MOST_THREADS = 1024, STACK = 1 << 16;

static struct Fiber { void* jump[5]; State state; double sent, shown; } fibers[MOST_THREADS], scheduler;
static void (*body)(void**);
static void** arguments;
static int started;

// swapcontext makes a system call each time, so it only starts the fibers.
UNCHECKED static void jump(Fiber& to) { __builtin_longjmp(to.jump, 1); }
UNCHECKED static void transfer(Fiber& from, Fiber& to) { if (!__builtin_setjmp(from.jump)) jump(to); }

static void pause(State state) {
    fibers[threadIdx.x].state = state;
    transfer(fibers[threadIdx.x], scheduler);
}

UNCHECKED static void live() { for (;;) { pause(DONE); body(arguments); } }

UNCHECKED static void start(int thread) {
    static ucontext_t context;
    static char stacks[MOST_THREADS][STACK + 192];
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, sizeof stacks[thread]};
    makecontext(&context, live, 0);
    threadIdx.x = thread;
    if (!__builtin_setjmp(scheduler.jump)) setcontext(&context);
}

// To the next barrier or the end. False if the threads part ways.
static bool run_warp(int first, bool reverse) {
    for (;;) {
        for (int lane = 0; lane < 32; ++lane) {
            threadIdx.x = first + (reverse ? 31 - lane : lane);
            transfer(scheduler, fibers[threadIdx.x]);
        }
        for (int thread = first; thread < first + 32; ++thread) {
            if (fibers[thread].state != fibers[first].state) return false;
            fibers[thread].shown = fibers[thread].sent;
        }
        if (fibers[first].state != SHUFFLE) return true;
    }
}

static bool run_block(int threads, bool reverse) {
    do {
        for (int first = 0; first < threads; first += 32)
            if (!run_warp(reverse ? threads - 32 - first : first, reverse)) return false;
        for (int first = 0; first < threads; first += 32)
            if (fibers[first].state != fibers[0].state) return false;
    } while (fibers[0].state != DONE);
    return true;
}

static bool run(void (*kernel)(void**), int blocks, int threads, void** values, bool reverse) {
    for (; started < threads; ++started) start(started);
    body = kernel, arguments = values, gridDim.x = blocks;
    for (int block = 0; block < blocks; ++block) {
        blockIdx.x = reverse ? blocks - 1 - block : block;
        if (!run_block(threads, reverse)) return started = 0, false;
    }
    return true;
}

// NumPy's letter for the type of a pointer's target, or S and D for the scalars long long and double.
// V takes any array, since the kernel is told its type and strides.
template <typename P>
constexpr char letter() {
    using T = std::remove_cv_t<std::remove_pointer_t<P>>;
    if (!std::is_pointer_v<P>) return std::is_same_v<T, long long> ? 'S' : std::is_same_v<T, double> ? 'D' : '?';
    if (std::is_void_v<T>) return 'V';
    if (std::is_floating_point_v<T>) return std::is_same_v<T, float> ? 'f' : 'd';
    if (std::is_same_v<T, unsigned short>) return 'H';
    return std::is_same_v<T, int> ? 'i' : std::is_same_v<T, long long> ? 'q' : '?';
}

template <typename... P>
const char* signature(void (*)(P...)) {
    static const char letters[] = {letter<P>()..., 0};
    return letters;
}

template <typename... P, size_t... I>
void call(void (*kernel)(P...), void** values, std::index_sequence<I...>) { kernel(*(P*)(values + I)...); }

template <typename... P>
void call(void (*kernel)(P...), void** values) { call(kernel, values, std::index_sequence_for<P...>()); }

}  // namespace emulator

inline void __syncthreads() { emulator::pause(emulator::BARRIER); }

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
    if (mask != 0xffffffffu || distance < 1 || distance > 31) abort();
    emulator::fibers[threadIdx.x].sent = value;
    emulator::pause(emulator::SHUFFLE);
    return emulator::fibers[threadIdx.x ^ distance].shown;
}

inline float __uint_as_float(unsigned bits) { float value; __builtin_memcpy(&value, &bits, 4); return value; }
inline unsigned __float_as_uint(float value) { unsigned bits; __builtin_memcpy(&bits, &value, 4); return bits; }
inline float cospif(float x) { return cos(M_PI * x); }

#define EMULATE(number, kernel)                                                                     \
    EXPORT const char* signature_##number() { return emulator::signature(kernel); }                 \
    EXPORT int launch_##number(int blocks, int threads, void** values, int reverse) {               \
        return emulator::run([](void** v) { emulator::call(kernel, v); }, blocks, threads, values, reverse); \
    }
