// The CUDA runtime: the device's properties, memory, streams, events and graphs.
#include "device.h"

// For device.py and the stubs.

// Every library has an error with the number 1.
API int unsupported(const char* name) { return fault(std::string(name) + " is not implemented", cudaError_t(1)); }
API void record_fault(const char* text) { fault(text); }
API void finish() { LOCKED; finish_all(); }

API const char* take_faults() {
    LOCKED;
    static std::string taken;
    taken = faults;
    faults.clear();
    return taken.c_str();
}

// The device. Its sizes are an A100's.

static thread_local int current;

static cudaDeviceProp properties() {
    cudaDeviceProp p{};
    strcpy(p.name, "PTX runner");
    p.major = device.major, p.minor = device.minor, p.totalGlobalMem = device.capacity;
    p.multiProcessorCount = 108, p.warpSize = 32, p.l2CacheSize = 40 << 20;
    p.maxThreadsPerBlock = 1024, p.maxThreadsPerMultiProcessor = 2048, p.sharedMemPerBlock = 48 << 10;
    return p;
}

static cudaError_t exists(int number) {
    return 0 <= number && number < device.count ? cudaSuccess : cudaErrorInvalidDevice;
}

API cudaError_t cudaGetDeviceCount(int* count) { return (*count = device.count) ? cudaSuccess : cudaErrorNoDevice; }
API cudaError_t cudaGetDevice(int* number) { *number = current; return cudaSuccess; }
API cudaError_t cudaSetDevice(int number) { TRY(exists(number)); current = number; return cudaSuccess; }
API cudaError_t cudaDriverGetVersion(int* version) { *version = CUDA_VERSION; return cudaSuccess; }
API cudaError_t cudaRuntimeGetVersion(int* version) { *version = CUDART_VERSION; return cudaSuccess; }
API cudaError_t cudaGetLastError() { return cudaError_t(device.broken); }

API const char* cudaGetErrorString(cudaError_t) { return "on the PTX runner"; }

API const char* cudaGetErrorName(cudaError_t error) {
    switch (error) {
#define NAMED(name) case cudaError##name: return "cudaError" #name;
        NAMED(InvalidValue) NAMED(MemoryAllocation) NAMED(NoDevice) NAMED(InvalidDevice) NAMED(IllegalState)
        NAMED(NotReady) NAMED(IllegalAddress) NAMED(Assert) NAMED(IllegalInstruction) NAMED(MisalignedAddress)
        NAMED(LaunchFailure) NAMED(NotSupported) NAMED(StreamCaptureUnsupported) NAMED(StreamCaptureInvalidated)
        NAMED(StreamCaptureIsolation) NAMED(StreamCaptureImplicit) NAMED(CapturedEvent)
#undef NAMED
        default: return "cudaErrorUnknown";
    }
}

API cudaError_t cudaGetDeviceProperties(cudaDeviceProp* out, int number) {
    *out = properties();
    return exists(number);
}

API cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int number) {
    cudaDeviceProp p = properties();
    switch (attribute) {
        case cudaDevAttrComputeCapabilityMajor: *value = p.major; break;
        case cudaDevAttrComputeCapabilityMinor: *value = p.minor; break;
        case cudaDevAttrMultiProcessorCount: *value = p.multiProcessorCount; break;
        case cudaDevAttrWarpSize: *value = p.warpSize; break;
        case cudaDevAttrL2CacheSize: *value = p.l2CacheSize; break;
        case cudaDevAttrMaxThreadsPerBlock: *value = p.maxThreadsPerBlock; break;
        case cudaDevAttrMaxThreadsPerMultiProcessor: *value = p.maxThreadsPerMultiProcessor; break;
        case cudaDevAttrMaxSharedMemoryPerBlock: *value = p.sharedMemPerBlock; break;
        case cudaDevAttrClockRate: *value = 1'410'000; break;
        case cudaDevAttrMemoryClockRate: *value = 1'215'000; break;
        case cudaDevAttrSingleToDoublePrecisionPerfRatio: *value = p.minor || p.major > 10 ? 64 : 2; break;
        case cudaDevAttrGpuOverlap: *value = 1; break;
        case cudaDevAttrMemoryPoolsSupported:
        case cudaDevAttrPageableMemoryAccess:
        case cudaDevAttrKernelExecTimeout:
        case cudaDevAttrComputeMode:
        case cudaDevAttrMaxTexture1DLinearWidth: *value = 0; break;
        // CuPy asks for every attribute in turn, and leaves those that get this answer out of its table.
        default: return cudaErrorInvalidValue;
    }
    return exists(number);
}

API cudaError_t cudaDeviceGetPCIBusId(char* out, int size, int number) {
    snprintf(out, size, "0000:%02x:00.0", number + 1);
    return exists(number);
}

API cudaError_t cudaDeviceSynchronize() {
    LOCKED;
    TRY(admit());
    TRY(outside_captures(false));
    finish_all();
    return wait_for(legacy);
}

// Memory. What is new holds NaN, so that a number that is read before it is written shows.

static cudaError_t allocate(void** out, size_t size, bool pinned) {
    LOCKED;
    TRY(cudaError_t(device.broken));
    TRY(outside_captures(true));
    if (!pinned && device.used + int64_t(size) > device.capacity) return cudaErrorMemoryAllocation;
    if (posix_memalign(out, 512, size)) return cudaErrorMemoryAllocation;
    double began = thread_seconds();
    memset(*out, device.dry ? 0 : 0xff, size);
    device.seconds += thread_seconds() - began;
    allocations[(char*)*out] = {size, pinned, current};
    if (!pinned) {
        device.peak = std::max(device.peak, device.used += size);
        device.largest = std::max<int64_t>(device.largest, size);
    }
    return cudaSuccess;
}

static cudaError_t release(void* pointer, bool pinned) {
    LOCKED;
    if (!pointer) return cudaSuccess;
    auto found = allocations.find((char*)pointer);
    if (found == allocations.end() || found->second.pinned != pinned)
        return fault("memory was freed that was not allocated so", cudaErrorInvalidValue);
    TRY(outside_captures(true));
    finish_all();
    if (!pinned) device.used -= found->second.size;
    allocations.erase(found);
    free(pointer);
    return cudaSuccess;
}

API cudaError_t cudaMalloc(void** out, size_t size) { return allocate(out, size, false); }
API cudaError_t cudaHostAlloc(void** out, size_t size, unsigned) { return allocate(out, size, true); }
API cudaError_t cudaFree(void* pointer) { return release(pointer, false); }
API cudaError_t cudaFreeHost(void* pointer) { return release(pointer, true); }

API cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
    LOCKED;
    *free = std::max<int64_t>(device.capacity - device.used, 0), *total = device.capacity;
    return admit();
}

API cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* out, const void* pointer) {
    LOCKED;
    *out = {};
    if (const Allocation* allocation = holder(pointer)) {
        out->type = allocation->pinned ? cudaMemoryTypeHost : cudaMemoryTypeDevice;
        out->device = allocation->device, out->devicePointer = (void*)pointer;
        out->hostPointer = allocation->pinned ? (void*)pointer : nullptr;
    }
    return cudaSuccess;
}

// What the host downloads can be recorded, and played back on a dry device in place of what is not computed.
struct Tape { std::vector<std::string> downloads; size_t next = 0; bool replaying = false; };
static Tape* tape;

API Tape* new_tape() { return new Tape; }
API void free_tape(Tape* old) { delete old; }

API void use_tape(Tape* given, int replaying) {
    LOCKED;
    finish_all();
    if ((tape = given)) tape->next = 0, tape->replaying = replaying;
}

static void download(void* to, const void* from, size_t size) {
    if (tape && tape->replaying) {
        if (tape->next == tape->downloads.size() || tape->downloads[tape->next].size() != size) {
            device.broken = fault("the downloads are not those that were recorded");
            return;
        }
        from = tape->downloads[tape->next++].data();
    } else if (tape) {
        tape->downloads.emplace_back((const char*)from, size);
    }
    memcpy(to, from, size);
}

API cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind kind, cudaStream_t stream) {
    LOCKED;
    TRY(admit());
    if (!size) return cudaSuccess;
    bool down = !on_device(to, size), up = !on_device(from, size);
    cudaMemcpyKind actual = up ? cudaMemcpyHostToDevice : down ? cudaMemcpyDeviceToHost : cudaMemcpyDeviceToDevice;
    if ((up && down) || (kind != cudaMemcpyDefault && kind != actual))
        return fault("a copy does not lie where its direction says", cudaErrorInvalidValue);
    auto copy = [=] { down ? download(to, from, size) : void(memmove(to, from, size)); };
    if (!up && !down) return ++device.launches, compute(stream, copy);
    (up ? device.uploaded : device.downloaded) += size;
    if (down) device.longest_download = std::max<int64_t>(device.longest_download, size);
    if (holder(up ? from : to, size)) return submit(stream, copy);
    // Pageable memory is read before the call returns, or written after a wait. A graph can do neither.
    if (resolve(stream)->capture) return invalidate(resolve(stream));
    if (up) {
        std::vector<char> staged((const char*)from, (const char*)from + size);
        return submit(stream, [to, staged = std::move(staged)] { memcpy(to, staged.data(), staged.size()); });
    }
    TRY(submit(stream, nullptr));
    TRY(wait_for(stream));
    copy();
    return cudaError_t(device.broken);
}

API cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind kind) {
    LOCKED;
    TRY(cudaMemcpyAsync(to, from, size, kind, legacy));
    return on_device(to, size) && on_device(from, size) ? cudaSuccess : wait_for(legacy);
}

API cudaError_t cudaMemsetAsync(void* to, int byte, size_t size, cudaStream_t stream) {
    LOCKED;
    TRY(admit());
    if (!on_device(to, size)) return fault("cudaMemset reaches outside device memory", cudaErrorInvalidValue);
    ++device.launches;
    return compute(stream, [=] { memset(to, byte, size); });
}

API cudaError_t cudaMemset(void* to, int byte, size_t size) { return cudaMemsetAsync(to, byte, size, legacy); }

// Streams and events

struct CUevent_st {
    Mark mark{legacy, 0};
    bool captured = false, asked = false;
    std::shared_ptr<double> time = std::make_shared<double>();
};

API cudaError_t cudaStreamCreateWithFlags(cudaStream_t* out, unsigned flags) {
    LOCKED;
    *out = new_stream(!(flags & cudaStreamNonBlocking));
    return cudaError_t(device.broken);
}

API cudaError_t cudaStreamCreate(cudaStream_t* out) { return cudaStreamCreateWithFlags(out, 0); }
API cudaError_t cudaStreamCreateWithPriority(cudaStream_t* out, unsigned flags, int) { return cudaStreamCreateWithFlags(out, flags); }

API cudaError_t cudaStreamGetFlags(cudaStream_t stream, unsigned* flags) {
    LOCKED;
    *flags = resolve(stream)->blocking ? cudaStreamDefault : cudaStreamNonBlocking;
    return cudaSuccess;
}

API cudaError_t cudaStreamDestroy(cudaStream_t stream) {
    LOCKED;
    reach(stream->end());
    streams.erase(std::find(streams.begin(), streams.end(), stream));
    return cudaSuccess;
}

API cudaError_t cudaStreamSynchronize(cudaStream_t stream) { LOCKED; TRY(admit()); return wait_for(stream); }

// The stream finishes when it is asked, so the answer is yes from the second time on.
API cudaError_t cudaStreamQuery(cudaStream_t stream) {
    LOCKED;
    stream = resolve(stream);
    if (stream->capture) return invalidate(stream);
    if (stream->queue.empty()) return cudaError_t(device.broken);
    reach(stream->end());
    return cudaErrorNotReady;
}

API cudaError_t cudaEventCreateWithFlags(cudaEvent_t* out, unsigned) { *out = new CUevent_st; return cudaSuccess; }
API cudaError_t cudaEventCreate(cudaEvent_t* out) { return cudaEventCreateWithFlags(out, 0); }
API cudaError_t cudaEventDestroy(cudaEvent_t event) { delete event; return cudaSuccess; }

API cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
    LOCKED;
    TRY(cudaError_t(device.broken));
    stream = resolve(stream);
    TRY(submit(stream, [time = event->time] { *time = thread_seconds(); }));
    event->mark = stream->end(), event->captured = stream->capture, event->asked = false;
    return cudaSuccess;
}

API cudaError_t cudaEventSynchronize(cudaEvent_t event) {
    LOCKED;
    TRY(admit());
    if (event->captured) return cudaErrorCapturedEvent;
    TRY(outside_captures(true));
    ++device.waits;
    reach(event->mark);
    return cudaError_t(device.broken);
}

// An event is reached when it is asked about for the second time, so that a loop that polls it ends.
API cudaError_t cudaEventQuery(cudaEvent_t event) {
    LOCKED;
    if (event->captured) return cudaErrorCapturedEvent;
    TRY(outside_captures(true));
    if (event->asked) reach(event->mark);
    event->asked = true;
    TRY(cudaError_t(device.broken));
    return event->mark.stream->done >= event->mark.tasks ? cudaSuccess : cudaErrorNotReady;
}

API cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t first, cudaEvent_t second) {
    LOCKED;
    for (cudaEvent_t event : {first, second})
        if (event->mark.stream->done < event->mark.tasks) return cudaErrorNotReady;
    *milliseconds = 1e3 * (*second->time - *first->time);
    return cudaSuccess;
}

API cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
    LOCKED;
    if (event->captured) return fault("a capture across streams is not implemented");
    if (resolve(stream)->capture) return invalidate(resolve(stream), cudaErrorStreamCaptureIsolation);
    return submit(stream, nullptr, {event->mark});
}

// Graphs. A node keeps the arguments that it had when it was captured.

struct CUgraphExec_st { std::shared_ptr<const std::vector<Work>> nodes; };

API cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode) {
    LOCKED;
    TRY(admit());
    stream = resolve(stream);
    if (stream == legacy) return cudaErrorStreamCaptureUnsupported;
    if (stream->capture) return cudaErrorIllegalState;
    stream->capture = new CUgraph_st;
    stream->invalidated = false, stream->relaxed = mode == cudaStreamCaptureModeRelaxed;
    return cudaSuccess;
}

API cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* out) {
    LOCKED;
    stream = resolve(stream);
    if (!stream->capture) return cudaErrorIllegalState;
    std::unique_ptr<CUgraph_st> graph(stream->capture);
    stream->capture = *out = nullptr;
    TRY(admit());
    if (stream->invalidated) return cudaErrorStreamCaptureInvalidated;
    *out = graph.release();
    return cudaSuccess;
}

API cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
    LOCKED;
    stream = resolve(stream);
    for (cudaStream_t other : streams)
        if (stream == legacy && other->blocking && other->capture) return cudaErrorStreamCaptureImplicit;
    *status = !stream->capture      ? cudaStreamCaptureStatusNone
              : stream->invalidated ? cudaStreamCaptureStatusInvalidated
                                    : cudaStreamCaptureStatusActive;
    return cudaSuccess;
}

API cudaError_t cudaGraphInstantiate(cudaGraphExec_t* out, cudaGraph_t graph, unsigned long long) {
    LOCKED;
    TRY(admit());
    *out = new CUgraphExec_st{std::make_shared<std::vector<Work>>(graph->nodes)};
    return cudaSuccess;
}

API cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* out, cudaGraph_t graph, unsigned long long flags) {
    return cudaGraphInstantiate(out, graph, flags);
}

API cudaError_t cudaGraphLaunch(cudaGraphExec_t graph, cudaStream_t stream) {
    LOCKED;
    TRY(admit());
    if (resolve(stream)->capture) return invalidate(resolve(stream));
    ++device.graph_launches;
    return compute(stream, [nodes = graph->nodes] {
        for (const Work& node : *nodes)
            if (!device.broken) node();
    });
}

API cudaError_t cudaGraphUpload(cudaGraphExec_t, cudaStream_t) { return cudaSuccess; }
API cudaError_t cudaGraphDestroy(cudaGraph_t graph) { delete graph; return cudaSuccess; }
API cudaError_t cudaGraphExecDestroy(cudaGraphExec_t graph) { delete graph; return cudaSuccess; }
