cdef class ActiveSetQP:
    cdef int capacity  # the most columns that a problem may have
    cdef int size  # the number of active columns
    cdef int[::1] active  # the active columns, in the order of the factor
    cdef double[::1] factor  # the Cholesky factor of their block of H, in rows of ``capacity``
    cdef double[::1] sign  # by column: the sign that coef + d must keep, or 0 if it is inactive
    cdef double[::1] rhs  # by active column: minus the objective's slope at the present step
    cdef double[::1] move  # the Newton move of the active columns, and work space

    cdef bint solve(
        self, int k, const double* hessian, const double* gradient, const double* l1,
        const double* coef, double* step,
    ) noexcept nogil
    cdef bint add(self, int k, const double* hessian, Py_ssize_t column) noexcept nogil
    cdef void drop(self, int position) noexcept nogil
