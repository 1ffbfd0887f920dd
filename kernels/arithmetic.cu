// NumPy's arithmetic on arrays of up to two dimensions, with the types and the strides given at run time.
// It is limited by the memory, so one kernel for all of it loses little, and compiles only once.
#include "common.cuh"

// As in arithmetic.py.
enum Kind { FLOAT, DOUBLE, BOOL, SCALAR };
enum Operation {
    COPY, NEGATIVE, ABSOLUTE, SQRT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, MINIMUM, WHERE,
    LESS, LESS_EQUAL, EQUAL, NOT_EQUAL
};

// `kinds` has two bits for each argument, the result first. Strides and offsets count bytes.
__device__ inline int kind_of(Index kinds, int argument) { return kinds >> 2 * argument & 3; }

__device__ inline double load(const void* array, Index offset, int kind, double scalar) {
    const char* at = (const char*)array + offset;
    return kind == FLOAT ? *(const float*)at : kind == DOUBLE ? *(const double*)at : kind == BOOL ? *at : scalar;
}

__device__ inline void store(void* array, Index offset, int kind, double value) {
    char* at = (char*)array + offset;
    if (kind == FLOAT) *(float*)at = value;
    if (kind == DOUBLE) *(double*)at = value;
    if (kind == BOOL) *at = value != 0;
}

__device__ inline double apply(int operation, double a, double b, double c) {
    if (operation == COPY) return a;
    if (operation == NEGATIVE) return -a;
    if (operation == ABSOLUTE) return fabs(a);
    if (operation == SQRT) return sqrt(a);
    if (operation == ADD) return a + b;
    if (operation == SUBTRACT) return a - b;
    if (operation == MULTIPLY) return a * b;
    if (operation == DIVIDE) return a / b;
    if (operation == POWER) return b == 2 ? a * a : pow(a, b);
    if (operation == MAXIMUM) return a > b || a != a ? a : b;
    if (operation == MINIMUM) return a < b || a != a ? a : b;
    if (operation == WHERE) return a != 0 ? b : c;
    if (operation == LESS) return a < b;
    if (operation == LESS_EQUAL) return a <= b;
    return (a == b) == (operation == EQUAL);
}

// With `single` the operands and the result are rounded to float, which for + - * / and sqrt gives
// exactly what float arithmetic gives.
extern "C" __global__ void elementwise(Index count, Index columns, Index operation, Index single, Index kinds,
                                       Index out_row, Index out_column, Index a_row, Index a_column,
                                       Index b_row, Index b_column, Index c_row, Index c_column, void* out,
                                       const void* a, const void* b, const void* c, double a_scalar,
                                       double b_scalar, double c_scalar) {
    STRIDE(i, count) {
        const Index row = i < columns ? 0 : i / columns, column = i - row * columns;
        double x = load(a, row * a_row + column * a_column, kind_of(kinds, 1), a_scalar);
        double y = load(b, row * b_row + column * b_column, kind_of(kinds, 2), b_scalar);
        double z = load(c, row * c_row + column * c_column, kind_of(kinds, 3), c_scalar);
        if (single) x = (float)x, y = (float)y;
        const double value = apply(operation, x, y, z);
        store(out, row * out_row + column * out_column, kind_of(kinds, 0), single ? (float)value : value);
    }
}

// out[row, part] = that part of the sum over the columns of a[row, column] * b[column], over `divisor`.
// A block takes each entry of `out`. A scalar b stands for 1.
extern "C" __global__ void sum_rows(Index columns, Index parts, Index kinds, Index a_row, Index a_column,
                                    Index b_column, double divisor, void* out, const void* a, const void* b) {
    const unsigned row = blockIdx.x / (unsigned)parts, part = blockIdx.x % (unsigned)parts;
    double sum = 0;
    ROLLED for (Index c = (Index)part * THREADS + threadIdx.x; c < columns; c += parts * THREADS)
        sum += load(a, row * a_row + c * a_column, kind_of(kinds, 1), 0) * load(b, c * b_column, kind_of(kinds, 2), 1);
    sum = block_sum(sum);
    const int kind = kind_of(kinds, 0);
    if (threadIdx.x == 0) store(out, (Index)blockIdx.x * (kind == FLOAT ? 4 : 8), kind, sum / divisor);
}

// Four vectors, one after the other, from out[first] on. Each ends where its `end` says.
extern "C" __global__ void join(Index first, Index a_end, Index b_end, Index c_end, Index d_end,
                                const double* a, const double* b, const double* c, const double* d,
                                double* __restrict__ out) {
    STRIDE(k, d_end - first) {
        const Index i = first + k;
        out[i] = i < a_end ? a[k] : i < b_end ? b[i - a_end] : i < c_end ? c[i - b_end] : d[i - c_end];
    }
}
