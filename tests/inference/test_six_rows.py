"""A Gehan fit and its errors on six rows, worked out from the definitions.

    row       A  B  C  D  E  F
    x         0  0  0  1  1  1
    log time  1  2  4  3  5  7
    event     1  0  1  1  1  1

With residuals e = log time - b x, the score is

    U(b) = sum_i sum_j event_i (x_i - x_j) 1(e_j >= e_i).

Only pairs with one row of each group count. Such a pair gives +1 if its lower residual is an event
with x = 1, -1 if it is an event with x = 0, and 0 if it is censored. The package divides U by n^2,
which cancels from the estimate and its errors.
"""

from math import exp, sqrt

import pytest

import survaft as sa

TIME = [exp(log_time) for log_time in (1, 2, 4, 3, 5, 7)]
EVENT = [1, 0, 1, 1, 1, 1]
X = [[0], [0], [0], [1], [1], [1]]

# The estimate. At b = 2 the residuals of A to F are 1, 2, 4, 1, 3, 5, and the pairs give:
#
#               A (1)   B (2, censored)   C (4)   sum
#     D (1)     tied         +1            +1      2
#     E (3)      -1           0            +1      0
#     F (5)      -1           0            -1     -2
#     sum        -2           1             1      0
#
# The untied pairs sum to 0. Just below b = 2, A lies under D and U = -1. Just above, D lies under A
# and U = +1. U never falls as b grows, so that is its only change of sign. At b = 2 itself the tied
# pair counts both ways, +1 - 1 = 0.
ESTIMATE = 2.0

# The slope. U is a step function, so each step is spread by the triangular density
# K(d) = (1 - |d| / h) / h on |d| < h:
#
#     slope = sum_i sum_j event_i (x_i - x_j)^2 K(e_j - e_i).
#
# The half-width is h = 2.5 s m^(-1/3), for m = 5 events. Their residuals 1, 1, 3, 4, 5 have mean
# 2.8 and variance (3.24 + 3.24 + 0.04 + 1.44 + 4.84) / 4 = 3.2. The scale s is the smaller of
# sqrt(3.2) = 1.789 and the interquartile range over 1.349, (4 - 1) / 1.349 = 2.224. So h = 2.6153.
HALF_WIDTH = 2.5 * sqrt(3.2) / 5 ** (1 / 3)
# A pair counts once for each of its events:
#
#     distance 0    DA twice                               2
#     distance 1    DB and EB once, EC and FC twice        6
#     distance 2    EA twice                               2
#     beyond h      DC and FB at 3, FA at 4
#
# So slope = (2 + 6 (1 - 1/h) + 2 (1 - 2/h)) / h = 10 (h - 1) / h^2 = 2.3616.
SLOPE = 10 * (HALF_WIDTH - 1) / HALF_WIDTH**2

# The robust variance of U. A row's influence is what U would lose without it: the sum of its pairs,
# in the margins of the first table. The squares for A to F sum to 4 + 1 + 1 + 4 + 0 + 4.
ROBUST_VARIANCE = 14.0

# The martingale variance of U. An event with r rows at risk, r0 and r1 in the two groups, adds r^2
# times the variance of x among them, which is r0 r1. With d events tied, that is multiplied by
# (r - d) / (r - 1).
#
#     events   at risk        r0 r1    adds
#     A, D     all six         3 * 3   2 * 9 * 4/5 = 14.4
#     E        C, E, F         1 * 2   2
#     C        C, F            1 * 1   1
#     F        F               0 * 1   0
MARTINGALE_VARIANCE = 17.4


def fit(cov_type=None):
    with pytest.warns(sa.InferenceWarning, match="events"):  # five are too few for Wald's test
        return sa.RankAFT(TIME, EVENT, X).fit(cov_type)


def test_the_estimate_is_where_the_score_changes_sign():
    assert fit().params.item() == pytest.approx(ESTIMATE, rel=1e-10)


def test_the_sandwich_is_the_robust_variance_over_the_squared_slope():
    # With n = 6 rows and p = 1 column, the factor for degrees of freedom is n / (n - p) = 6/5. So
    # the error is sqrt(16.8) / 2.3616.
    error = sqrt(6 / 5 * ROBUST_VARIANCE) / SLOPE
    assert round(error, 4) == 1.7356
    assert fit("sandwich").bse.item() == pytest.approx(error, rel=1e-10)


def test_the_default_error_is_raised_to_the_martingale_variance():
    # The default takes the larger of the sandwich's 6/5 * 14 = 16.8 and the martingale variance,
    # 17.4, which gets no factor. So the error is sqrt(17.4) / 2.3616.
    error = sqrt(MARTINGALE_VARIANCE) / SLOPE
    assert round(error, 4) == 1.7663
    assert fit().bse.item() == pytest.approx(error, rel=1e-10)
