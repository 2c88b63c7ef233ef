cdef class ActiveSetQP:
    cdef int capacity, size
    cdef double[::1] factor, sign, rhs, move
    cdef int[::1] active

    cdef bint solve(
        self, int k, const double* hessian, const double* gradient, const double* l1,
        const double* coef, double* step,
    ) noexcept nogil
    cdef bint add(self, int k, const double* hessian, Py_ssize_t column) noexcept nogil
    cdef void drop(self, int position) noexcept nogil
