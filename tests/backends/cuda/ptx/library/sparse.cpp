// cuSPARSE's product of a CSR matrix and a vector.
#include "handle.h"

HANDLE(cusparse, , 3, 6)

struct Csr { int64_t rows, columns, count; const int *starts, *indices; const void* values; int type; };
struct Dense { int64_t size; void* values; int type; };
enum { INDEX_32I = 2, INVALID_VALUE = 3 };

API int cusparseGetVersion(Handle*, int* version) { *version = 12510; return 0; }
API const char* cusparseGetErrorName(int status) { return status == INVALID_VALUE ? "CUSPARSE_STATUS_INVALID_VALUE" : "CUSPARSE_STATUS_EXECUTION_FAILED"; }
API const char* cusparseGetErrorString(int) { return "on the PTX runner"; }

// CuPy gives every sparse matrix one of these, which only the older routines read.
API int cusparseCreateMatDescr(void** out) { *out = &device; return 0; }
API int cusparseDestroyMatDescr(void*) { return 0; }

API int cusparseCreateCsr(Csr** out, int64_t rows, int64_t columns, int64_t count, const int* starts, const int* indices,
                          const void* values, int starts_type, int indices_type, int base, int type) {
    LOCKED;
    if (starts_type != INDEX_32I || indices_type != INDEX_32I || base || count > rows * columns ||
        !on_device(starts, 4 * (rows + 1)) || !on_device(indices, 4 * count))
        return fault("cusparseCreateCsr was given invalid arguments"), INVALID_VALUE;
    *out = new Csr{rows, columns, count, starts, indices, values, type};
    return 0;
}

API int cusparseCreateDnVec(Dense** out, int64_t size, void* values, int type) { *out = new Dense{size, values, type}; return 0; }
API int cusparseDestroySpMat(Csr* matrix) { delete matrix; return 0; }
API int cusparseDestroyDnVec(Dense* vector) { delete vector; return 0; }

API int cusparseSpMV_bufferSize(Handle*, int, const void*, Csr*, Dense*, const void*, Dense*, int, int, size_t* bytes) {
    *bytes = 64;
    return 0;
}

API int cusparseSpMV(Handle* handle, int flip, const void* alpha, Csr* matrix, Dense* given, const void* beta, Dense* result,
                     int type, int, void*) {
    LOCKED;
    return with_type(handle, type, [&](auto zero) {
        using T = decltype(zero);
        const Csr a = *matrix;
        const T *values = (const T*)a.values, *x = (const T*)given->values;
        T* y = (T*)result->values;
        int64_t inputs = flip ? a.rows : a.columns, outputs = flip ? a.columns : a.rows;
        if (a.type != type || given->type != type || result->type != type || given->size != inputs || result->size != outputs ||
            !is_matrix(values, 1, a.count, 1) || !is_matrix(x, 1, inputs, 1) || !is_matrix(y, 1, outputs, 1))
            return handle->refuse("cusparseSpMV");
        return handle->call([=, alpha = Scalar<T>(handle, alpha), beta = Scalar<T>(handle, beta)] {
            std::vector<T> sums(outputs);
            for (int row = 0; row < a.rows; ++row)
                for (int k = a.starts[row]; k < a.starts[row + 1]; ++k)
                    sums[flip ? a.indices[k] : row] += values[k] * x[flip ? row : a.indices[k]];
            for (int k = 0; k < outputs; ++k) y[k] = T(alpha) * sums[k] + (T(beta) ? T(beta) * y[k] : 0);
        });
    });
}
