// cuSOLVER's dense routines, on SciPy's LAPACK. As there, a failure shows only in `info`, on the device.
#include <cmath>

#include "handle.h"

HANDLE(cusolverDn, , 3, 6)

API int cusolverDnCreateParams(void** out) { *out = &device; return 0; }
API int cusolverDnDestroyParams(void*) { return 0; }

API int cusolverGetProperty(int part, int* value) {
    *value = part == MAJOR_VERSION ? CUDA_VERSION / 1000 - 1 : part == MINOR_VERSION ? 7 : 0;
    return 0;
}

// The room that each routine asks for, in numbers, and then spoils.
constexpr int ROOM = 64;

template <typename T>
static int potrf(Handle* handle, int fill, int n, T* a, int lda, T* room, int size, int* info) {
    LOCKED;
    if (!is_matrix(a, n, n, lda) || size < ROOM || !is_matrix(room, ROOM, 1, ROOM) || !on_device(info, 4))
        return handle->refuse("potrf");
    return handle->call([=] {
        std::fill_n(room, ROOM, NAN);
        fortran<T>("potrf", triangle(fill), n, a, lda, info);
        // Some builds of LAPACK pass over a NaN. cuSOLVER leaves NaN from the pivot that failed.
        for (int k = 0; k < n && !*info; ++k)
            if (std::isnan(a[k + size_t(k) * lda])) *info = k + 1;
        for (int k = *info - 1; *info && k < n; ++k) a[k + size_t(k) * lda] = NAN;
    });
}

template <typename T>
static int potrs(Handle* handle, int fill, int n, int count, const T* a, int lda, T* b, int ldb, int* info) {
    LOCKED;
    if (!is_matrix(a, n, n, lda) || !is_matrix(b, n, count, ldb) || !on_device(info, 4)) return handle->refuse("potrs");
    return handle->call([=] { fortran<T>("potrs", triangle(fill), n, count, a, lda, b, ldb, info); });
}

template <typename T>
static int getrf(Handle* handle, int m, int n, T* a, int lda, T* room, int* pivots, int* info) {
    LOCKED;
    if (!is_matrix(a, m, n, lda) || !is_matrix(room, ROOM, 1, ROOM) || !on_device(pivots, 4 * std::min(m, n)) || !on_device(info, 4))
        return handle->refuse("getrf");
    return handle->call([=] {
        std::fill_n(room, ROOM, NAN);
        fortran<T>("getrf", m, n, a, lda, pivots, info);
    });
}

template <typename T>
static int getrs(Handle* handle, int flip, int n, int count, const T* a, int lda, const int* pivots, T* b, int ldb, int* info) {
    LOCKED;
    if (!is_matrix(a, n, n, lda) || !is_matrix(b, n, count, ldb) || !on_device(pivots, 4 * n) || !on_device(info, 4))
        return handle->refuse("getrs");
    return handle->call([=] { fortran<T>("getrs", transposition(flip), n, count, a, lda, pivots, b, ldb, info); });
}

#define SOLVER(letter, T)                                                                                            \
    API int cusolverDn##letter##potrf_bufferSize(Handle*, int, int, T*, int, int* size) { *size = ROOM; return 0; }  \
    API int cusolverDn##letter##getrf_bufferSize(Handle*, int, int, T*, int, int* size) { *size = ROOM; return 0; }  \
    API int cusolverDn##letter##potrf(Handle* handle, int fill, int n, T* a, int lda, T* room, int size, int* info) { \
        return potrf(handle, fill, n, a, lda, room, size, info);                                                     \
    }                                                                                                                \
    API int cusolverDn##letter##potrs(Handle* handle, int fill, int n, int count, const T* a, int lda, T* b, int ldb, \
                                      int* info) {                                                                   \
        return potrs(handle, fill, n, count, a, lda, b, ldb, info);                                                  \
    }                                                                                                                \
    API int cusolverDn##letter##getrf(Handle* handle, int m, int n, T* a, int lda, T* room, int* pivots, int* info) { \
        return getrf(handle, m, n, a, lda, room, pivots, info);                                                      \
    }                                                                                                                \
    API int cusolverDn##letter##getrs(Handle* handle, int flip, int n, int count, const T* a, int lda,               \
                                      const int* pivots, T* b, int ldb, int* info) {                                 \
        return getrs(handle, flip, n, count, a, lda, pivots, b, ldb, info);                                          \
    }
SOLVER(S, float)
SOLVER(D, double)

API int cusolverDnXsyevd_bufferSize(Handle*, void*, int, int, int64_t, int, const void*, int64_t, int, const void*, int,
                                    size_t* device_bytes, size_t* host_bytes) {
    *device_bytes = ROOM, *host_bytes = 0;
    return 0;
}

// The real one works partly on the host, so it counts as a wait.
API int cusolverDnXsyevd(Handle* handle, void*, int vectors, int fill, int64_t order, int type, void* matrix, int64_t lda,
                         int values_type, void* values, int arithmetic, void* room, size_t bytes, void*, size_t, int* info) {
    LOCKED;
    return with_type(handle, type, [&](auto zero) {
        using T = decltype(zero);
        T *a = (T*)matrix, *w = (T*)values;
        int n = order;
        if (values_type != type || arithmetic != type || !is_matrix(a, n, n, lda) || !is_matrix(w, 1, n, 1) ||
            bytes < ROOM || !on_device(room, ROOM) || !on_device(info, 4))
            return handle->refuse("cusolverDnXsyevd");
        int status = handle->call([=] {
            std::vector<T> work(1 + 6 * n + 2 * size_t(n) * n);
            std::vector<int> integers(3 + 5 * n);
            fortran<T>("syevd", vectors ? 'V' : 'N', triangle(fill), n, a, int(lda), w, work.data(), int(work.size()),
                       integers.data(), int(integers.size()), info);
            if (*info) std::fill_n(w, n, NAN);
        });
        return status ? status : wait_for(handle->stream) ? handle->execution_failed : 0;
    });
}
