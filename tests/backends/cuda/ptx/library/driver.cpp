// The CUDA driver: modules, launches, and the order in which a kernel's threads run.
#include "device.h"
#include "thread.h"

// Field for field the `Kernel` of modules.py.
struct Kernel {
    const char* name;
    const Code* code;  // Null until it first has to run.
    char* data;
    int64_t most_threads, parameters, *sizes, launches;
};

struct Launch {
    Kernel* kernel;
    Block block;
    size_t shared_bytes;
    std::vector<u64> values;  // The arguments, each beginning on a multiple of 16 bytes.
};

static size_t words(int64_t bytes) { return (bytes + 15) / 16 * 2; }

// Runs one block after another, and in a block one warp at a time, as far as the next barrier.
class Scheduler {
public:
    explicit Scheduler(const Launch& launch) : code(*launch.kernel->code), block(launch.block) {
        const u64* value = launch.values.data();
        for (int k = 0; k < launch.kernel->parameters; value += words(launch.kernel->sizes[k++]))
            arguments.push_back((void*)value);
        count = block.shape[0] * block.shape[1] * block.shape[2];
        shared.resize(words(code.shared_bytes + launch.shared_bytes));
        stride = words(code.frame_bytes);
        frames.resize(stride * count);
        block.shared = (char*)shared.data(), block.data = launch.kernel->data;
        for (u32 k = 0, x = block.shape[0], y = block.shape[1]; k < count; ++k)
            thread(k) = {{k % x, k / x % y, k / x / y}, k % 32};
    }

    cudaError_t run() {
        u32* index = block.index;
        for (index[2] = 0; index[2] < block.grid[2]; ++index[2])
            for (index[1] = 0; index[1] < block.grid[1]; ++index[1])
                for (index[0] = 0; index[0] < block.grid[0]; ++index[0]) TRY(run_block());
        return cudaSuccess;
    }

private:
    Thread& thread(u32 number) { return *(Thread*)&frames[number * stride]; }

    cudaError_t step(Thread& one) {
        one.reason = code.step(&one, &block, arguments.data());
        return one.reason == TRAPPED ? cudaErrorAssert : one.reason == MISALIGNED ? cudaErrorMisalignedAddress : cudaSuccess;
    }

    cudaError_t run_block() {
        std::fill(shared.begin(), shared.end(), ~0ull);
        if (!code.pauses) {
            for (u32 k = 0; k < count; ++k) TRY(step(thread(k)));
            return cudaSuccess;
        }
        for (u32 k = 0; k < count; ++k) thread(k).resume = 0, thread(k).reason = READY;
        for (bool waiting = true; waiting;) {
            for (u32 first = 0; first < count; first += 32) TRY(run_warp(first, std::min(32u, count - first)));
            waiting = false;
            for (u32 k = 0; k < count; ++k)
                if (thread(k).reason == AT_BARRIER) waiting = true, thread(k).reason = READY;
        }
        return cudaSuccess;
    }

    // Lanes that have ended count as present at every shuffle, as on a device.
    cudaError_t run_warp(u32 first, u32 lanes) {
        for (;;) {
            u32 present = 0, meeting = 0;
            for (u32 lane = 0; lane < lanes; ++lane) {
                Thread& one = thread(first + lane);
                if (one.reason == READY) TRY(step(one));
                present |= u32(one.reason != ENDED) << lane, meeting |= u32(one.reason == AT_WARP) << lane;
            }
            if (!meeting) return cudaSuccess;
            bool released = false;
            for (u32 left = meeting; left;) {
                u32 leader = __builtin_ctz(left), mask = thread(first + leader).mask, group = 0;
                for (u32 lane = leader; lane < lanes; ++lane)
                    group |= u32(left >> lane & 1 && thread(first + lane).mask == mask) << lane;
                left &= ~group;
                if (group != (mask & present)) continue;
                released = true;
                for (u32 lane = leader; lane < lanes; ++lane) {
                    Thread& one = thread(first + lane);
                    if (group >> lane & 1) block.shown[lane] = one.shown, one.mask = group, one.reason = READY;
                }
            }
            if (!released) return cudaErrorIllegalInstruction;
        }
    }

    const Code& code;
    Block block;
    u32 count;
    size_t stride;
    std::vector<void*> arguments;
    std::vector<u64> shared, frames;
};

static void run(const Launch& launch) {
    std::string name = launch.kernel->name;
    if (!launch.kernel->code) {
        device.broken = fault(name + " was captured on a dry device, and never built");
    } else if (cudaError_t error = Scheduler(launch).run()) {
        const char* cause = error == cudaErrorAssert              ? " trapped"
                            : error == cudaErrorMisalignedAddress ? " used a misaligned address"
                                                                  : " has a shuffle that not all of its lanes reach";
        device.broken = fault(name + cause, error);
    }
}

// The two APIs number their errors alike.
API CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned x, unsigned y,
                            unsigned z, unsigned shared_bytes, CUstream stream, void** arguments, void** extra) {
    Kernel* kernel = (Kernel*)function;
    // This calls Python, so the lock must not be held yet.
    if (!kernel->code && !device.dry) device.build_kernel(kernel);
    if (!kernel->code && !device.dry) return CUDA_ERROR_INVALID_PTX;
    LOCKED;
    if (cudaError_t error = admit()) return CUresult(error);
    int64_t threads = int64_t(x) * y * z;
    size_t all_shared = shared_bytes + (kernel->code ? kernel->code->shared_bytes : 0);
    if (!grid_x || !grid_y || !grid_z || grid_x >> 31 || grid_y >> 16 || grid_z >> 16 || !threads ||
        threads > kernel->most_threads || z > 64 || all_shared > 48 << 10 || extra)
        return CUresult(fault(std::string(kernel->name) + " cannot be launched so", cudaErrorInvalidValue));
    ++device.launches, ++kernel->launches;
    if (device.dry && !resolve(stream)->capture) return CUresult(submit(stream, nullptr));
    Launch launch{kernel, {{}, {x, y, z}, {grid_x, grid_y, grid_z}}, shared_bytes};
    launch.values.reserve(2 * kernel->parameters);
    for (int k = 0; k < kernel->parameters; ++k) {
        size_t place = launch.values.size();
        launch.values.resize(place + words(kernel->sizes[k]));
        memcpy(&launch.values[place], arguments[k], kernel->sizes[k]);
    }
    return CUresult(submit(stream, [launch = std::move(launch)] { run(launch); }));
}

API CUresult cuModuleLoadData(CUmodule* out, const void* image) {
    if (device.broken) return CUresult(device.broken);
    return (*out = (CUmodule)device.load_module(image)) ? CUDA_SUCCESS : CUDA_ERROR_INVALID_PTX;
}

API CUresult cuModuleGetFunction(CUfunction* out, CUmodule module, const char* name) {
    return (*out = (CUfunction)device.find_kernel(module, name)) ? CUDA_SUCCESS : CUDA_ERROR_NOT_FOUND;
}

API CUresult cuInit(unsigned) { return CUDA_SUCCESS; }
API CUresult cuDriverGetVersion(int* version) { return CUresult(cudaDriverGetVersion(version)); }
API CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }
API CUresult cuCtxGetCurrent(CUcontext* out) { *out = (CUcontext)&device; return CUDA_SUCCESS; }
API CUresult cuCtxGetDevice(CUdevice* out) { return CUresult(cudaGetDevice(out)); }

API CUresult cuFuncGetAttribute(int* value, CUfunction_attribute attribute, CUfunction function) {
    if (attribute != CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK)
        return CUresult(fault("the kernel's attribute " + std::to_string(attribute) + " is not implemented"));
    *value = ((Kernel*)function)->most_threads;
    return CUDA_SUCCESS;
}

API CUresult cuGetErrorName(CUresult error, const char** out) {
    static const std::map<CUresult, const char*> names{
#define NAMED(error) {error, #error}
        NAMED(CUDA_ERROR_INVALID_VALUE), NAMED(CUDA_ERROR_OUT_OF_MEMORY), NAMED(CUDA_ERROR_INVALID_PTX),
        NAMED(CUDA_ERROR_NOT_FOUND), NAMED(CUDA_ERROR_ILLEGAL_ADDRESS), NAMED(CUDA_ERROR_ASSERT),
        NAMED(CUDA_ERROR_ILLEGAL_INSTRUCTION), NAMED(CUDA_ERROR_MISALIGNED_ADDRESS), NAMED(CUDA_ERROR_LAUNCH_FAILED),
        NAMED(CUDA_ERROR_NOT_SUPPORTED), NAMED(CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED),
        NAMED(CUDA_ERROR_STREAM_CAPTURE_INVALIDATED), NAMED(CUDA_ERROR_STREAM_CAPTURE_IMPLICIT)};
#undef NAMED
    *out = names.count(error) ? names.at(error) : "CUDA_ERROR_UNKNOWN";
    return CUDA_SUCCESS;
}

API CUresult cuGetErrorString(CUresult, const char** out) { *out = "on the PTX runner"; return CUDA_SUCCESS; }

// CuPy's bindings of CUB and Thrust each hold a copy of NVIDIA's runtime, which asks for the driver's private
// functions when it is loaded. It then finds no driver, and every call into it fails.
API CUresult cuGetExportTable(const void**, const CUuuid*) { return CUDA_ERROR_NOT_SUPPORTED; }
