cdef class PenaltyKernel:
    cdef readonly Py_ssize_t p
    cdef const double[::1] l1, l2, group_weight
    cdef const Py_ssize_t[::1] members, starts
    cdef Py_ssize_t n_groups
    cdef bint polyhedral  # true if P has only l1 terms, and so is piecewise linear
    cdef double[::1] scratch

    cdef double evaluate(self, const double* coef) noexcept nogil
    cdef double change(self, const double* coef, const double* step, double t) noexcept nogil
    cdef void fill_levels(self, const double* score, double* out) noexcept nogil
    cdef double group_level(self, const double* score, Py_ssize_t g) noexcept nogil
    cdef double lower_bound(
        self, double linear, const double* score, const double* coef, double spread
    ) noexcept nogil
    cdef void shrink(self, const double* pull, double curvature, double* out) noexcept nogil
