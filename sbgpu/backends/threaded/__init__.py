"""The threaded CPU back end, on Numba and BLAS."""
