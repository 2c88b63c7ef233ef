"""The Kaplan-Meier distribution of censored residuals, and expectations under it.

Take the rows by rising residual, and let R_i be the weight of row i and those after it. An event
is an atom with the mass

    S_i w_i / R_i,  where S_i = product over earlier events k of (1 - w_k / R_k).

The largest residuals count as events even if censored (Efron's convention), so the masses sum to 1.
A censored row's expectation of h(e) is the mean of h over the atoms above it, by mass. With
h(e) = e, that is the Buckley-James imputation.
"""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free, malloc

from .sorting cimport Entry, sort_descending

import numpy as np

# A cumulative mass within this of a half counts as exactly half, which allows for the rounding of
# its sum. An even number of equal masses then gives the usual median, between the middle two.
cdef double HALF_TOL = 1e-11


cdef class ResidualLaw:
    """The law of one set of residuals, with atoms at the events, in increasing order.

    Events come before censored rows that are within ``tie_width`` of them, and the largest
    residuals count as events. A censored row's true residual is one of the atoms from
    ``first_atom[row]`` on; for any other row that is -1. ``order`` is a guess at the sorted order.
    """

    def __init__(
        self, const double[::1] resid, const unsigned char[::1] event, const double[::1] weight,
        const Py_ssize_t[::1] order, double tie_width,
    ):
        cdef Py_ssize_t n = resid.shape[0]
        cdef Py_ssize_t i, row, count = 0
        cdef double survival = 1, top
        cdef Py_ssize_t[:, ::1] indices = np.empty((3, n), dtype=np.intp)
        cdef double[:, ::1] numbers = np.empty((3, n + 1))
        cdef Entry* items = <Entry*> malloc(2 * n * sizeof(Entry))
        if items == NULL:
            raise MemoryError()
        self.n = n
        self.resid = resid
        self.weight = weight
        with nogil:
            self.sorted_rows = indices[0]
            self.atom_row = indices[1]
            self.first_atom = indices[2]
            self.atom = numbers[0]
            self.mass = numbers[1]
            self.tail = numbers[2]
            for i in range(n):
                row = order[i]
                # The key is negated, so the descending sort puts the residuals in rising order.
                items[i] = Entry(-resid[row] - (0 if event[row] else tie_width), row)
            sort_descending(items, n, items + n)
            self.tail[n] = 0
            self.tail_mass = 0
            for i in range(n - 1, -1, -1):  # for now, the weight at risk
                self.tail[i] = self.tail[i + 1] + weight[items[i].row]
            top = items[n - 1].key + tie_width / 2
            for i in range(n):
                row = self.sorted_rows[i] = items[i].row
                if event[row] or items[i].key <= top:
                    self.atom[count] = resid[row]
                    self.atom_row[count] = row
                    self.mass[count] = survival * weight[row] / self.tail[i]
                    survival *= self.tail[i + 1] / self.tail[i]
                    self.tail_mass += 0 if event[row] else self.mass[count]
                    self.first_atom[row] = -1
                    count += 1
                else:
                    self.first_atom[row] = count
            self.n_atoms = count
            self.tail[count] = 0
            for i in range(count - 1, -1, -1):
                self.tail[i] = self.tail[i + 1] + self.mass[i]
            free(items)

    @property
    def order(self):
        """The rows by rising residual, which are a good guess at the next law's order."""
        return np.asarray(self.sorted_rows)

    def jumps(self):
        """Return each row's mass, which is 0 unless it is an atom."""
        out = np.zeros(self.n)
        out[np.asarray(self.atom_row[:self.n_atoms])] = self.mass[:self.n_atoms]
        return out

    def expect(self, const double[::1] values):
        """Return each row's expectation of a function with these values at the observed residuals.
        """
        if values.shape[0] != self.n:
            raise ValueError(f"Expected {self.n} values, got {values.shape[0]}.")
        cdef double[::1] out = np.empty(self.n)
        cdef Py_ssize_t k = self.n_atoms
        cdef Py_ssize_t i, row
        cdef double total = 0
        with nogil:
            for i in range(self.n - 1, -1, -1):
                row = self.sorted_rows[i]
                if self.first_atom[row] < 0:
                    k -= 1
                    total += self.mass[k] * values[row]
                    out[row] = values[row]
                else:
                    out[row] = total / self.tail[k]
        return np.asarray(out)

    def deviations(self):
        """Return the median, and the median and mean of the absolute deviations from it."""
        cdef double centre, middle, mean = 0
        cdef Py_ssize_t k
        with nogil:
            centre = self.median(-INFINITY, False)
            middle = self.median(centre, True)
            for k in range(self.n_atoms):
                mean += self.mass[k] * fabs(self.atom[k] - centre)
        return centre, middle, mean

    cdef double median(self, double centre, bint folded) noexcept nogil:
        """Return the median of the atoms, or with ``folded`` of their distances from ``centre``.

        Atoms are visited outward from ``centre``, which must be minus infinity unless ``folded``.
        If the mass reaches exactly half at one, its value is averaged with the next.
        """
        cdef Py_ssize_t left, right = 0, k
        cdef double total = 0, value = 0, previous = 0
        cdef bint at_half = False
        while right < self.n_atoms and self.atom[right] < centre:
            right += 1
        left = right - 1
        while left >= 0 or right < self.n_atoms:
            if left < 0 or (
                right < self.n_atoms and self.atom[right] - centre <= centre - self.atom[left]
            ):
                k = right
                right += 1
            else:
                k = left
                left -= 1
            value = fabs(self.atom[k] - centre) if folded else self.atom[k]
            if at_half:
                return (previous + value) / 2
            total += self.mass[k]
            if total > 0.5 + HALF_TOL:
                break
            at_half = total > 0.5 - HALF_TOL
            previous = value
        return value
