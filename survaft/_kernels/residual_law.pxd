cdef class ResidualLaw:
    cdef readonly Py_ssize_t n, n_atoms
    cdef readonly double tail_mass  # the mass of censored rows that count as events at the top
    cdef const double[::1] resid, weight
    cdef Py_ssize_t[::1] sorted_rows  # the rows, by rising residual
    cdef Py_ssize_t[::1] first_atom  # by row: the first atom above it, or -1 if it is an atom
    # By atom: its row, its residual, its probability, and that of it and all later atoms.
    cdef Py_ssize_t[::1] atom_row
    cdef double[::1] atom, mass, tail

    cdef double median(self, double centre, bint folded) noexcept nogil
