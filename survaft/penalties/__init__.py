"""Penalties. They know nothing of losses, and pass through three forms.

A ``Penalty`` is what the user writes, with columns by name. ``bind`` resolves those names for one
design, and gives a ``BoundPenalty``. That supplies ``Terms``, the convex form that solvers see:
weighted absolute values, squares and group norms.
"""
