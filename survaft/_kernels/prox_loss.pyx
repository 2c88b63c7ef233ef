"""What the augmented Lagrangian solver needs from a piecewise linear loss f.

The solver works on the Moreau envelope of f, which is smooth where f has kinks:

    envelope(point) = min_z f(z) + sum_i weight_i (z_i - point_i)^2 / (2 step).

The minimizing z is the proximal point, or prox. The envelope's gradient is
u = weight (point - z) / step, and u is also a subgradient of f at z.
"""

import numpy as np


cdef class ProxLoss:
    """A convex, piecewise linear function f of the residuals, with a cheap proximal operator.

    A subclass implements two methods. ``evaluate`` returns f. ``envelope`` returns the envelope,
    writes its gradient to ``dual``, and lists the rows that the prox holds at a kink, block by
    block, in ``tied_row``. ``tied_share`` is a row's part in the weight of its block so far:
    1 opens a block of rows tied to each other, and 0 marks a row tied to a constant. A loss uses
    one kind or the other. The envelope's curvature is the scatter of these blocks over ``step``.

    A loss with f(t r) != t f(r) clears ``homogeneous``, and ``envelope`` sets ``offset`` to
    f(z) - dual'z, so that f(r) >= offset + dual'r everywhere.

    An instance keeps work space, so it serves one thread at a time.
    """

    def __init__(self, const double[::1] weight):
        self.n = weight.shape[0]
        self.weight = weight
        self.n_tied = 0
        self.homogeneous = True
        self.offset = 0
        self.tied_row = np.empty(self.n, dtype=np.intp)
        self.tied_share = np.empty(self.n)

    cdef double evaluate(self, const double* resid) noexcept nogil:
        """Return f(resid). A subclass overrides this."""
        return 0

    cdef double envelope(self, const double* point, double step, double* dual) noexcept nogil:
        """Return the envelope, write its gradient and list the ties. A subclass overrides this."""
        return 0

    def value(self, const double[::1] resid):
        """Return the loss at these residuals."""
        cdef double result
        self.check_length(resid.shape[0])
        with nogil:
            result = self.evaluate(&resid[0])
        return result

    def prox(self, const double[::1] point, double step):
        """Return the minimizer z that defines the envelope."""
        return np.asarray(point) - step * self.tangent(point, step)[0] / np.asarray(self.weight)

    def tangent(self, const double[::1] point, double step):
        """Return the envelope's gradient u, and the offset with f(r) >= offset + u'r."""
        self.check_length(point.shape[0])
        cdef double[::1] dual = np.empty(self.n)
        with nogil:
            self.envelope(&point[0], step, &dual[0])
        return np.asarray(dual), self.offset

    def check_length(self, Py_ssize_t length):
        """Raise ValueError unless ``length`` is the number of rows. The loops check no bounds."""
        if length != self.n:
            raise ValueError(f"Expected {self.n} residuals, got {length}.")
