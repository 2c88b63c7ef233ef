"""Predictions from a fit: survival, quantiles, restricted means, counts and hazards.

Under log T = x'b + e, a subject's survival is S(t | x) = S_e(log t - x'b). ``curve`` and ``smooth``
have the two estimates of S_e. A ``Question`` says what is asked, and ``Subjects`` of whom.
"""
