// The device's state, its memory and its streams.
//
// Work runs as late as CUDA allows: it stays in its stream until something waits for it. So a missing wait
// between two streams, or a buffer that is reused too soon, gives a wrong answer here too.
#pragma once

#include <cuda.h>
#include <cuda_runtime_api.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

// Each function of the API that is defined is exported, and the rest are stubs that link.py writes.
#define API extern "C"
#define LOCKED std::lock_guard<std::recursive_mutex> lock(mutex)
#define TRY(call) if (cudaError_t error = (call)) return error

struct Kernel;

// Field for field the `Device` of device.py, which says what each means.
struct Device {
    int64_t dry, capacity, count, major, minor;
    int64_t calls, launches, graph_launches, library_calls, waits, uploaded, downloaded, longest_download;
    int64_t used, peak, largest;
    int64_t fail_after, fail_code, fail_sticky, broken;
    double seconds;
    void* (*load_module)(const void*);
    Kernel* (*find_kernel)(void*, const char*);
    void (*build_kernel)(Kernel*);
};
extern "C" { Device device; }

static std::recursive_mutex mutex;

// For what the runner cannot do, or a real device would not survive. The product may swallow the error that
// is returned, so the fault is also recorded.
static auto& faults = *new std::string;
static cudaError_t fault(const std::string& text, cudaError_t error = cudaErrorNotSupported) {
    LOCKED;
    faults += text + "\n";
    fprintf(stderr, "PTX runner: %s\n", text.c_str());
    return error;
}

// Every call that a failing device would refuse begins with this.
static cudaError_t admit() {
    if (++device.calls > device.fail_after && device.fail_code && !device.broken) {
        int64_t code = device.fail_code;
        device.fail_code = 0;
        if (!device.fail_sticky) return cudaError_t(code);
        device.broken = code;
    }
    return cudaError_t(device.broken);
}

struct Allocation { size_t size; bool pinned; int device; };
static auto& allocations = *new std::map<const char*, Allocation>;

// The allocation that holds all of these bytes, if there is one.
static const Allocation* holder(const void* pointer, size_t size = 1) {
    auto after = allocations.upper_bound((const char*)pointer);
    if (after == allocations.begin()) return nullptr;
    auto& [start, allocation] = *--after;
    return (const char*)pointer + size <= start + allocation.size ? &allocation : nullptr;
}

static bool on_device(const void* pointer, size_t size) {
    const Allocation* allocation = holder(pointer, size);
    return !size || (allocation && !allocation->pinned);
}

using Work = std::function<void()>;
struct CUgraph_st { std::vector<Work> nodes; };

// The moment at which a stream has done so many tasks.
struct Mark { cudaStream_t stream; uint64_t tasks; };
struct Task { Work work; std::vector<Mark> after; };

struct CUstream_st {
    bool blocking = true;  // Whether it takes turns with the legacy default stream.
    std::deque<Task> queue;
    uint64_t done = 0;
    CUgraph_st* capture = nullptr;
    bool invalidated = false, relaxed = false;
    Mark end() { return {this, done + queue.size()}; }
};

// Never freed, because CuPy still calls in while the process ends, and marks outlive their streams.
static const cudaStream_t legacy = new CUstream_st;
static auto& streams = *new std::vector<cudaStream_t>{legacy};

static cudaStream_t new_stream(bool blocking) { return streams.emplace_back(new CUstream_st{blocking}); }

static cudaStream_t resolve(cudaStream_t stream) {
    static thread_local cudaStream_t own;
    if (stream == cudaStreamPerThread) return own ? own : own = new_stream(true);
    return !stream || stream == cudaStreamLegacy ? legacy : stream;
}

static double thread_seconds() {
    timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void advance(Mark mark) {
    for (cudaStream_t stream = mark.stream; stream->done < mark.tasks; ++stream->done) {
        Task task = std::move(stream->queue.front());
        stream->queue.pop_front();
        for (Mark earlier : task.after) advance(earlier);
        if (task.work && !device.broken) task.work();
    }
}

static void reach(Mark mark) {
    if (mark.stream->done >= mark.tasks) return;
    double began = thread_seconds();
    advance(mark);
    device.seconds += thread_seconds() - began;
}

static void finish_all() { for (cudaStream_t stream : streams) reach(stream->end()); }

static cudaError_t invalidate(cudaStream_t stream, cudaError_t error = cudaErrorStreamCaptureUnsupported) {
    stream->invalidated = true;
    return error;
}

// For calls that any capture forbids, or with `unless_relaxed` any capture in the two stricter modes.
static cudaError_t outside_captures(bool unless_relaxed) {
    for (cudaStream_t stream : streams)
        if (stream->capture && !(unless_relaxed && stream->relaxed)) return invalidate(stream);
    return cudaSuccess;
}

// Whether anything was submitted since the last wait. If not, another wait costs nothing and is not counted.
static bool busy;

// Put work at the end of a stream, or of the graph that the stream captures. Empty work only keeps order.
static cudaError_t submit(cudaStream_t stream, Work work, std::vector<Mark> after = {}) {
    constexpr size_t LONGEST_QUEUE = 1024;
    stream = resolve(stream);
    if (stream->capture) {
        if (stream->invalidated) return cudaErrorStreamCaptureInvalidated;
        if (work) stream->capture->nodes.push_back(std::move(work));
        return cudaSuccess;
    }
    for (cudaStream_t other : streams) {
        if (other == stream || !other->blocking || !stream->blocking) continue;
        if (stream == legacy && other->capture) return invalidate(other, cudaErrorStreamCaptureImplicit);
        if ((stream == legacy || other == legacy) && !other->queue.empty()) after.push_back(other->end());
    }
    busy = true;
    if (work || !after.empty()) stream->queue.push_back({std::move(work), std::move(after)});
    if (stream->queue.size() > LONGEST_QUEUE) reach({stream, stream->done + LONGEST_QUEUE / 2});
    return cudaSuccess;
}

// The same for a computation, which a dry device leaves out unless it is to be kept in a graph.
template <typename Computation>
static cudaError_t compute(cudaStream_t stream, Computation&& computation) {
    bool skipped = device.dry && !resolve(stream)->capture;
    return submit(stream, skipped ? Work() : Work(std::forward<Computation>(computation)));
}

static cudaError_t wait_for(cudaStream_t stream) {
    stream = resolve(stream);
    if (stream->capture) return invalidate(stream);
    bool counted = busy;
    TRY(submit(stream, nullptr));
    reach(stream->end());
    device.waits += counted, busy = false;
    return cudaError_t(device.broken);
}
