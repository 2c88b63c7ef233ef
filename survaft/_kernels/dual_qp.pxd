from .penalty cimport PenaltyKernel


cdef class DualQP:
    cdef PenaltyKernel penalty
    cdef int k
    cdef double[::1] system, block, multiplier, residual, direction
    cdef double[::1] pull, trial_pull, pull_move, point, root, radial
    cdef Py_ssize_t[::1] support

    cdef bint solve(
        self, int m, const double* rows, const double* gradient, double damping,
        const double* coef, double* step,
    ) noexcept nogil
    cdef bint factorize(self, int m, const double* rows, double damping) noexcept nogil
    cdef double slope(self, double t, double damping, const double* coef) noexcept nogil
