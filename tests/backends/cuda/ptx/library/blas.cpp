// cuBLAS, on SciPy's BLAS.
#include "handle.h"

HANDLE(cublas, _v2, 7, 13)

API int cublasGetVersion_v2(Handle*, int* version) { *version = CUDA_VERSION * 10; return 0; }
API int cublasSetPointerMode_v2(Handle* handle, int mode) { handle->pointers_on_device = mode; return 0; }
API int cublasGetPointerMode_v2(Handle* handle, int* mode) { *mode = handle->pointers_on_device; return 0; }
API int cublasSetMathMode(Handle* handle, int mode) { handle->math_mode = mode; return 0; }
API int cublasGetMathMode(Handle* handle, int* mode) { *mode = handle->math_mode; return 0; }

enum { TF32_MATH = 3, COMPUTE_32F = 68, COMPUTE_64F = 70, COMPUTE_32F_FAST_TF32 = 77 };

// A copy of a matrix with the 10 bits of mantissa that tensor cores read.
template <typename T>
static std::vector<T> in_tf32(const T* matrix, int rows, int columns, int leading) {
    std::vector<T> copy(matrix, matrix + (rows && columns ? size_t(leading) * (columns - 1) + rows : 0));
    for (T& value : copy) {
        uint32_t bits;
        memcpy(&bits, &value, 4);
        if (value == value) bits = (bits + 0x1000) & ~0x1fffu;
        memcpy(&value, &bits, 4);
    }
    return copy;
}

template <typename T>
static int gemm(Handle* handle, int flip_a, int flip_b, int m, int n, int k, const void* alpha, const T* a, int lda,
                const T* b, int ldb, const void* beta, T* c, int ldc, bool tf32 = false) {
    LOCKED;
    int a_rows = flip_a ? k : m, a_columns = flip_a ? m : k, b_rows = flip_b ? n : k, b_columns = flip_b ? k : n;
    if (!is_matrix(a, a_rows, a_columns, lda) || !is_matrix(b, b_rows, b_columns, ldb) || !is_matrix(c, m, n, ldc))
        return handle->refuse("gemm");
    tf32 = sizeof(T) == 4 && (tf32 || handle->math_mode == TF32_MATH);
    return handle->call([=, alpha = Scalar<T>(handle, alpha), beta = Scalar<T>(handle, beta)] {
        std::vector<T> short_a, short_b;
        if (tf32) short_a = in_tf32(a, a_rows, a_columns, lda), short_b = in_tf32(b, b_rows, b_columns, ldb);
        fortran<T>("gemm", transposition(flip_a), transposition(flip_b), m, n, k, T(alpha), tf32 ? short_a.data() : a,
                   lda, tf32 ? short_b.data() : b, ldb, T(beta), c, ldc);
    });
}

API int cublasGemmEx(Handle* handle, int flip_a, int flip_b, int m, int n, int k, const void* alpha, const void* a,
                     int a_type, int lda, const void* b, int b_type, int ldb, const void* beta, void* c, int type, int ldc,
                     int arithmetic, int) {
    bool tf32 = arithmetic == COMPUTE_32F_FAST_TF32;
    bool fits = type == CUDA_R_64F ? arithmetic == COMPUTE_64F : arithmetic == COMPUTE_32F || tf32;
    if (a_type != type || b_type != type || !fits) return handle->refuse("cublasGemmEx");
    return with_type(handle, type, [&](auto zero) {
        using T = decltype(zero);
        return gemm(handle, flip_a, flip_b, m, n, k, alpha, (const T*)a, lda, (const T*)b, ldb, beta, (T*)c, ldc, tf32);
    });
}

API int cublasGemmStridedBatchedEx(Handle* handle, int flip_a, int flip_b, int m, int n, int k, const void* alpha,
                                   const char* a, int a_type, int lda, long long a_step, const char* b, int b_type, int ldb,
                                   long long b_step, const void* beta, char* c, int type, int ldc, long long c_step,
                                   int count, int arithmetic, int algorithm) {
    int size = type == CUDA_R_64F ? 8 : 4, status = 0;
    // CuPy 14.3 names the arithmetic by the data's type, as before CUDA 11.
    if (arithmetic == type) arithmetic = type == CUDA_R_64F ? COMPUTE_64F : COMPUTE_32F;
    for (int i = 0; i < count && !status; ++i, a += size * a_step, b += size * b_step, c += size * c_step) {
        if (i) --device.library_calls;  // The whole batch is one call.
        status = cublasGemmEx(handle, flip_a, flip_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, type, ldc,
                              arithmetic, algorithm);
    }
    return status;
}

template <typename T>
static int syrk(Handle* handle, int fill, int flip, int n, int k, const T* alpha, const T* a, int lda, const T* beta, T* c, int ldc) {
    LOCKED;
    int rows = flip ? k : n, columns = flip ? n : k;
    if (!is_matrix(a, rows, columns, lda) || !is_matrix(c, n, n, ldc)) return handle->refuse("syrk");
    bool tf32 = sizeof(T) == 4 && handle->math_mode == TF32_MATH;
    return handle->call([=, alpha = Scalar<T>(handle, alpha), beta = Scalar<T>(handle, beta)] {
        std::vector<T> short_a = tf32 ? in_tf32(a, rows, columns, lda) : std::vector<T>();
        fortran<T>("syrk", triangle(fill), transposition(flip), n, k, T(alpha), tf32 ? short_a.data() : a, lda, T(beta), c, ldc);
    });
}

template <typename T>
static int gemv(Handle* handle, int flip, int m, int n, const T* alpha, const T* a, int lda, const T* x, int x_step,
                const T* beta, T* y, int y_step) {
    LOCKED;
    if (!is_matrix(a, m, n, lda) || !is_matrix(x, 1, flip ? m : n, x_step) || !is_matrix(y, 1, flip ? n : m, y_step))
        return handle->refuse("gemv");
    return handle->call([=, alpha = Scalar<T>(handle, alpha), beta = Scalar<T>(handle, beta)] {
        fortran<T>("gemv", transposition(flip), m, n, T(alpha), a, lda, x, x_step, T(beta), y, y_step);
    });
}

template <typename T>
static int trsm(Handle* handle, int right, int fill, int flip, int unit, int m, int n, const T* alpha, const T* a, int lda, T* b, int ldb) {
    LOCKED;
    if (!is_matrix(a, right ? n : m, right ? n : m, lda) || !is_matrix(b, m, n, ldb)) return handle->refuse("trsm");
    return handle->call([=, alpha = Scalar<T>(handle, alpha)] {
        fortran<T>("trsm", right ? 'R' : 'L', triangle(fill), transposition(flip), unit ? 'U' : 'N', m, n, T(alpha), a, lda, b, ldb);
    });
}

#define BLAS(letter, T)                                                                                              \
    API int cublas##letter##gemm_v2(Handle* handle, int flip_a, int flip_b, int m, int n, int k, const T* alpha,     \
                                    const T* a, int lda, const T* b, int ldb, const T* beta, T* c, int ldc) {        \
        return gemm(handle, flip_a, flip_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);                           \
    }                                                                                                                \
    API int cublas##letter##syrk_v2(Handle* handle, int fill, int flip, int n, int k, const T* alpha, const T* a,    \
                                    int lda, const T* beta, T* c, int ldc) {                                         \
        return syrk(handle, fill, flip, n, k, alpha, a, lda, beta, c, ldc);                                          \
    }                                                                                                                \
    API int cublas##letter##gemv_v2(Handle* handle, int flip, int m, int n, const T* alpha, const T* a, int lda,     \
                                    const T* x, int x_step, const T* beta, T* y, int y_step) {                       \
        return gemv(handle, flip, m, n, alpha, a, lda, x, x_step, beta, y, y_step);                                  \
    }                                                                                                                \
    API int cublas##letter##trsm_v2(Handle* handle, int right, int fill, int flip, int unit, int m, int n,           \
                                    const T* alpha, const T* a, int lda, T* b, int ldb) {                            \
        return trsm(handle, right, fill, flip, unit, m, n, alpha, a, lda, b, ldb);                                   \
    }
BLAS(S, float)
BLAS(D, double)
