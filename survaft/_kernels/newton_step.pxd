from .active_set cimport ActiveSetQP
from .dual_qp cimport DualQP
from .penalty cimport PenaltyKernel
from .prox_loss cimport ProxLoss


cdef class NewtonStep:
    cdef ProxLoss loss
    cdef PenaltyKernel penalty
    cdef ActiveSetQP active_set
    cdef DualQP dual_qp
    cdef const double[:, ::1] design
    cdef int k, capacity, chunk, n_chosen
    cdef Py_ssize_t cursor
    cdef double resid_mean, work
    cdef int[::1] chosen
    cdef double[::1] rows, gram, mean, gradient, l1, coef, step

    cdef int direction(
        self, const double* coef, const double* gradient, double scale, double damping,
        double* step,
    ) except -1 nogil
    cdef bint primal_direction(
        self, const double* coef, const double* gradient, double scale, double damping,
        double* step,
    ) noexcept nogil
    cdef int dual_direction(
        self, const double* coef, const double* gradient, double scale, double damping,
        double* step,
    ) except -1 nogil
    cdef bint close_ties(self, const double* coef, const double* resid, double* out) noexcept nogil
    cdef Py_ssize_t count_ties(self) noexcept nogil
    cdef void rewind(self) noexcept nogil
    cdef int next_rows(self, int limit, double scale, const double* resid) noexcept nogil
    cdef void fill_gram(self, double scale, const double* resid) noexcept nogil
