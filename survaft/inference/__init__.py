"""Standard errors, tests and intervals, and checks that a fit supports them.

Where to start reading:

- Default errors: ``sandwich``, whose opening follows a Gehan fit through ``rank_sandwich``,
  ``rank_variance``, ``binned`` and ``leverage``. ``censored_sandwich`` serves least squares.
- Resampled errors: ``resampling`` and ``pair_inflation``.
- Tests that can replace Wald's: ``methods``, and then ``score``, ``saddlepoint`` and
  ``likelihood_ratio``. ``linearity`` finds where they contradict it.
- Tests of the model: ``constancy``, ``rank_trend`` and ``lack_of_fit``.
- Checks of the data: ``identification``, ``censoring``, ``rounding``, ``clumps`` and
  ``visit_gaps``.
"""
