"""The Buckley-James M-step's loss, with no augmented rows.

Li, Liang, Mao and Wang treat the Buckley-James iteration as an EM algorithm. Its M-step minimizes

    sum_i w_i E[rho(e_i - shift_i)],

where shift_i is the change in row i's fitted value. For an event, e_i is its residual. For a
censored row it follows the Kaplan-Meier law of ``residual_law.pyx``, given that it is higher:

    E[rho(e_i - shift_i)] = sum_{k >= first} mass_k rho(atom_k - shift_i) / tail_first,

where ``first`` is the first atom above the row. Written out, that is a term for each pair of a
censored row and an atom. We avoid them: for a piecewise polynomial rho, running sums of the atoms'
moments and a binary search give each row's sum in O(log n).
"""

from libc.math cimport fabs

from .prox_loss cimport ProxLoss
from .residual_law cimport ResidualLaw

import numpy as np

cdef enum:
    # The most coefficients that a piece of rho may have, which sizes an array on the stack.
    MAX_TERMS = 8
    # A search outward from a guess multiplies its stride by this, until it brackets the answer.
    STRIDE_GROWTH = 4


cdef inline Py_ssize_t first_above(
    const double* atom, Py_ssize_t low, Py_ssize_t high, double level
) noexcept nogil:
    """Return the first position in [low, high) whose atom exceeds ``level``, or else ``high``."""
    cdef Py_ssize_t middle
    if low == high or atom[low] > level:
        return low
    while low < high:
        middle = (low + high) // 2
        if atom[middle] > level:
            high = middle
        else:
            low = middle + 1
    return low


cdef class ExpectedPolynomial:
    """The loss sum_i w_i E[scale rho((e_i - shift_i) / scale)], for rho of degree at most 7.

    Row q of ``pieces`` holds the coefficients of rho up to ``knots[q]``, constant first.
    """

    cdef ResidualLaw law
    cdef const double[::1] knots
    cdef const double[:, ::1] pieces
    # moments[high, j] - moments[low, j] sums mass (atom / scale)^j over the atoms [low, high).
    cdef double[:, ::1] moments
    cdef double scale

    def __init__(
        self, ResidualLaw law, const double[::1] knots, const double[:, ::1] pieces, double scale
    ):
        cdef Py_ssize_t width = pieces.shape[1]
        cdef Py_ssize_t k, j, middle
        cdef double term
        if width > MAX_TERMS or pieces.shape[0] != knots.shape[0] + 1:
            raise ValueError("Expected one more piece than knots, each of degree at most 7.")
        self.law = law
        self.knots = knots
        self.pieces = pieces
        self.scale = scale
        self.moments = np.zeros((law.n_atoms + 1, width))
        # Summed outward from zero, so that far outliers cannot swamp the moments of the rest.
        with nogil:
            middle = first_above(&law.atom[0], 0, law.n_atoms, 0)
            for k in range(middle, law.n_atoms):
                term = law.mass[k]
                for j in range(width):
                    self.moments[k + 1, j] = self.moments[k, j] + term
                    term *= law.atom[k] / scale
            for k in range(middle - 1, -1, -1):
                term = law.mass[k]
                for j in range(width):
                    self.moments[k, j] = self.moments[k + 1, j] - term
                    term *= law.atom[k] / scale

    def evaluate(self, const double[::1] shift):
        """Return the loss, minus its gradient in the shifts, and its curvature in each."""
        if shift.shape[0] != self.law.n:
            raise ValueError(f"Expected {self.law.n} shifts, got {shift.shape[0]}.")
        out = np.empty((2, self.law.n))
        cdef double[:, ::1] derivatives = out
        cdef double sums[3]
        cdef double total = 0, weight
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.law.n):
                weight = self.law.weight[i]
                if self.law.first_atom[i] < 0:
                    self.at_point((self.law.resid[i] - shift[i]) / self.scale, sums)
                else:
                    self.over_tail(self.law.first_atom[i], shift[i], sums)
                    weight /= self.law.tail[self.law.first_atom[i]]
                total += weight * sums[0] * self.scale
                derivatives[0, i] = weight * sums[1]
                derivatives[1, i] = weight * sums[2] / self.scale
        return total, out[0], out[1]

    cdef inline void at_point(self, double x, double* sums) noexcept nogil:
        """Write rho and its first two derivatives at x to ``sums``, by Horner's rule."""
        cdef Py_ssize_t j, piece = 0
        while piece < self.knots.shape[0] and x > self.knots[piece]:
            piece += 1
        sums[0] = sums[1] = sums[2] = 0
        for j in range(self.pieces.shape[1] - 1, -1, -1):
            sums[2] = sums[2] * x + 2 * sums[1]
            sums[1] = sums[1] * x + sums[0]
            sums[0] = sums[0] * x + self.pieces[piece, j]

    cdef inline void over_tail(self, Py_ssize_t low, double shift, double* sums) noexcept nogil:
        """Write rho and its first two derivatives, summed by mass over the atoms from ``low`` on.

        They are taken at (atom - shift) / scale. On each piece, rho is expanded in powers of
        z = atom / scale, so that its sum is a combination of the atoms' moments.
        """
        cdef Py_ssize_t piece, high, j, k, degree
        cdef double moved[MAX_TERMS]
        cdef double t = shift / self.scale
        cdef double moment
        sums[0] = sums[1] = sums[2] = 0
        for piece in range(self.pieces.shape[0]):
            high = self.law.n_atoms
            if piece < self.knots.shape[0]:
                high = first_above(
                    &self.law.atom[0], low, high, shift + self.scale * self.knots[piece]
                )
            if high == low:
                continue
            degree = 0
            for j in range(self.pieces.shape[1]):
                moved[j] = self.pieces[piece, j]
                if moved[j] != 0:
                    degree = j
            for j in range(degree):  # rho(z - t) as a polynomial in z
                for k in range(degree - 1, j - 1, -1):
                    moved[k] -= t * moved[k + 1]
            for j in range(degree + 1):
                moment = self.moments[high, j] - self.moments[low, j]
                sums[0] += moved[j] * moment
                if j + 1 <= degree:
                    sums[1] += (j + 1) * moved[j + 1] * moment
                if j + 2 <= degree:
                    sums[2] += (j + 2) * (j + 1) * moved[j + 2] * moment
            low = high


cdef class ExpectedAbsolute(ProxLoss):
    """The loss f(r) = sum_i w_i E|e_i + r_i|, whose argument r is minus the shift.

    Each row's term is piecewise linear in r_i, with a kink at minus each of its atoms.
    """

    cdef ResidualLaw law
    cdef double[::1] tail_sum  # the sum of mass times atom, from each atom on
    cdef Py_ssize_t[::1] place  # each censored row's last answer from ``locate``

    def __init__(self, ResidualLaw law):
        cdef Py_ssize_t k
        ProxLoss.__init__(self, law.weight)
        self.law = law
        self.homogeneous = False
        self.tail_sum = np.zeros(law.n_atoms + 1)
        self.place = np.array(law.first_atom, np.intp)
        for k in range(law.n_atoms - 1, -1, -1):
            self.tail_sum[k] = self.tail_sum[k + 1] + law.mass[k] * law.atom[k]

    cdef inline double tail_loss(self, Py_ssize_t first, Py_ssize_t k, double r) noexcept nogil:
        """Return E|e + r| over the atoms from ``first``, of which those from k are above -r."""
        cdef double total = 2 * self.tail_sum[k] - self.tail_sum[first]
        return total / self.law.tail[first] + r * self.slope(first, k)

    cdef inline double slope(self, Py_ssize_t first, Py_ssize_t k) noexcept nogil:
        """Return the slope of ``tail_loss`` in r: the chance that e + r > 0, less that it is not.
        """
        return 2 * self.law.tail[k] / self.law.tail[first] - 1

    cdef double evaluate(self, const double* resid) noexcept nogil:
        """Return f(resid)."""
        cdef Py_ssize_t i, first, k
        cdef double total = 0
        for i in range(self.n):
            first = self.law.first_atom[i]
            if first < 0:
                total += self.weight[i] * fabs(self.law.resid[i] + resid[i])
            else:
                k = first_above(&self.law.atom[0], first, self.law.n_atoms, -resid[i])
                total += self.weight[i] * self.tail_loss(first, k, resid[i])
        return total

    cdef inline bint reaches(
        self, Py_ssize_t first, Py_ssize_t k, double point, double step
    ) noexcept nogil:
        """Return whether atom k is at or above minus the prox of a row's term at ``point``."""
        cdef double mass = self.law.tail[first]
        return (self.law.atom[k] + point + step) * mass >= 2 * step * self.law.tail[k + 1]

    cdef inline Py_ssize_t locate(
        self, Py_ssize_t first, Py_ssize_t near, double point, double step
    ) noexcept nogil:
        """Return the first atom that ``reaches``, searching outward from the guess ``near``."""
        cdef Py_ssize_t low = near
        cdef Py_ssize_t high = near
        cdef Py_ssize_t stride = 1, middle
        while high < self.law.n_atoms and not self.reaches(first, high, point, step):
            low = high + 1
            high = min(high + stride, self.law.n_atoms)
            stride = STRIDE_GROWTH * stride
        if high == near:
            while low > first and self.reaches(first, low - 1, point, step):
                high = low - 1
                low = max(low - stride, first)
                stride = STRIDE_GROWTH * stride
        while low < high:
            middle = (low + high) // 2
            if self.reaches(first, middle, point, step):
                high = middle
            else:
                low = middle + 1
        return low

    cdef double envelope(self, const double* point, double step, double* dual) noexcept nogil:
        """Return the envelope that ``ProxLoss`` defines, from each row's own prox z."""
        cdef Py_ssize_t i, first, low
        cdef double total = 0, slope, z, loss
        cdef bint at_kink
        self.n_tied = 0
        self.offset = 0
        for i in range(self.n):
            first = self.law.first_atom[i]
            if first < 0:
                slope = min(max((point[i] + self.law.resid[i]) / step, -1.0), 1.0)
                at_kink = fabs(slope) < 1
                z = point[i] - step * slope
                loss = 0 if at_kink else fabs(self.law.resid[i] + z)
            else:
                low = self.place[i] = self.locate(first, self.place[i], point[i], step)
                slope = self.slope(first, low)
                at_kink = low < self.law.n_atoms and self.law.atom[low] + point[i] < step * slope
                if at_kink:
                    slope = (self.law.atom[low] + point[i]) / step
                z = point[i] - step * slope
                loss = self.tail_loss(first, low, z)
            if at_kink:
                self.tied_row[self.n_tied] = i
                self.tied_share[self.n_tied] = 0
                self.n_tied += 1
            dual[i] = self.weight[i] * slope
            total += self.weight[i] * (loss + step * slope * slope / 2)
            self.offset += self.weight[i] * (loss - slope * z)
        return total
