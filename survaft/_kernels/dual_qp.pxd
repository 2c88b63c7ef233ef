from .penalty cimport PenaltyKernel


cdef class DualQP:
    cdef PenaltyKernel penalty
    cdef int k  # the number of columns
    cdef double[::1] multiplier  # z
    cdef double[::1] residual  # A d - z, the dual's gradient
    cdef double[::1] direction  # the Newton direction of z
    cdef double[::1] pull, trial_pull  # damping coef - gradient - A'z, at z and at a trial point
    cdef double[::1] pull_move  # A' direction
    cdef double[::1] point  # coef + d
    cdef double[::1] system  # I + A J A', and then its Cholesky factor
    cdef double[::1] block  # B, with BB' = A J A'
    cdef double[::1] root, radial  # square roots of J's diagonal and of its terms of rank one
    cdef Py_ssize_t[::1] support  # the non-zero entries of ``point``

    cdef bint solve(
        self, int m, const double* rows, const double* gradient, double damping,
        const double* coef, double* step,
    ) noexcept nogil
    cdef bint factorize(self, int m, const double* rows, double damping) noexcept nogil
    cdef double search_line(self, int m, double damping, const double* coef) noexcept nogil
    cdef double slope(self, double t, double damping, const double* coef) noexcept nogil
