cdef class ResidualLaw:
    cdef readonly Py_ssize_t n, n_atoms
    cdef readonly double tail_mass
    cdef const double[::1] resid, weight
    cdef Py_ssize_t[::1] sorted_rows, atom_row, first_atom
    cdef double[::1] atom, mass, tail

    cdef double median(self, double centre, bint folded) noexcept nogil
