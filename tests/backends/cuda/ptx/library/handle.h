// What cuBLAS, cuSOLVER and cuSPARSE share here. Their headers come only with the libraries, so their
// functions are declared from NVIDIA's documented signatures, with int for each enumeration.
#pragma once

#include <library_types.h>

#include "device.h"

struct Handle {
    int invalid_value, execution_failed;  // The library's own numbers for these.
    cudaStream_t stream = nullptr;
    int pointers_on_device = 0, math_mode = 0;

    int refuse(const char* function) { fault(std::string(function) + " was given invalid arguments"); return invalid_value; }

    // CuPy allows no library's call in a capture.
    template <typename Computation>
    int call(Computation&& computation) {
        if (resolve(stream)->capture) return invalidate(resolve(stream)), execution_failed;
        ++device.library_calls;
        return admit() || compute(stream, std::forward<Computation>(computation)) ? execution_failed : 0;
    }
};

#define HANDLE(prefix, suffix, invalid_value, execution_failed)                                              \
    API int prefix##Create##suffix(Handle** out) { *out = new Handle{invalid_value, execution_failed}; return 0; } \
    API int prefix##Destroy##suffix(Handle* handle) { delete handle; return 0; }                             \
    API int prefix##SetStream##suffix(Handle* handle, cudaStream_t stream) { handle->stream = stream; return 0; } \
    API int prefix##GetStream##suffix(Handle* handle, cudaStream_t* out) { *out = handle->stream; return 0; }

// A factor such as alpha. One on the host is read at the call, and one on the device when the work runs.
template <typename T>
struct Scalar {
    T value;
    const T* place;
    Scalar(Handle* handle, const void* given)
        : value(handle->pointers_on_device ? 0 : *(const T*)given), place(handle->pointers_on_device ? (const T*)given : nullptr) {}
    operator T() const { return place ? *place : value; }
};

// Whether this describes a matrix in Fortran order that lies in device memory.
template <typename T>
static bool is_matrix(const T* start, int64_t rows, int64_t columns, int64_t leading) {
    if (rows < 0 || columns < 0 || leading < std::max<int64_t>(rows, 1)) return false;
    return !rows || !columns || on_device(start, sizeof(T) * (leading * (columns - 1) + rows));
}

// A routine of SciPy's BLAS or LAPACK, which takes every argument by address.
static auto& routines = *new std::map<std::string, void*>;
API void provide_routine(const char* name, void* address) { routines[name] = address; }

template <typename T> static T* address(T*& pointer) { return pointer; }
template <typename T> static T* address(T& value) { return &value; }

template <typename T, typename... Arguments>
static void fortran(const char* name, Arguments... arguments) {
    void* routine = routines.at((sizeof(T) == 4 ? "s" : "d") + std::string(name));
    ((void (*)(decltype(address(arguments))...))routine)(address(arguments)...);
}

// Call a generic lambda with a zero of the type that CUDA names.
template <typename Function>
static int with_type(Handle* handle, int type, Function function) {
    if (type == CUDA_R_32F) return function(0.f);
    if (type == CUDA_R_64F) return function(0.);
    fault("the data type " + std::to_string(type) + " is not implemented");
    return handle->invalid_value;
}

static char transposition(int operation) { return operation ? 'T' : 'N'; }
static char triangle(int fill_mode) { return fill_mode ? 'U' : 'L'; }
