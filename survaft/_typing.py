"""Aliases for annotations: the arrays used inside the package, and what public functions accept.

Every alias is an object at run time, so ``typing.get_type_hints`` can resolve a signature that uses
it. None of them imports an optional dependency.
"""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

# Arrays that have been validated.

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

# Arguments as a user gives them.


class ForeignTable(Protocol):
    """A table of another library, such as polars or pyarrow, which can convert itself to pandas."""

    def to_pandas(self) -> pd.DataFrame: ...


Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | NDArray[np.void] | ForeignTable
"""Named columns: a data frame, a mapping of columns, a record array, or another library's table."""

Matrix: TypeAlias = ArrayLike | pd.DataFrame | sparse.sparray | sparse.spmatrix
"""A design, with a row for each observation: an array, a data frame or a sparse matrix."""

Vector: TypeAlias = ArrayLike | pd.Series
"""A value for each row: an array, a list or a series."""

Column: TypeAlias = Vector | str
"""A value for each row, or the name of the column of the data that holds those values."""

Times: TypeAlias = ArrayLike | timedelta | Sequence[timedelta]
"""One time or several, as numbers in the unit of the data or as durations."""

Seed: TypeAlias = int | np.random.Generator | None
"""A source of random numbers: an integer for a repeatable result, a generator, or None."""

Names: TypeAlias = str | Sequence[str]
"""One name, or several."""

Hypothesis: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
"""Linear restrictions ``R @ params = q``.

They are given as text such as ``"age = 0"``, a list of such texts, the matrix ``R`` with targets of
zero, or the pair ``(R, q)``.
"""

if TYPE_CHECKING:
    import matplotlib.axes

    Axes: TypeAlias = matplotlib.axes.Axes
    """The matplotlib axes that a plot is drawn on."""
else:

    class Axes:
        """A placeholder for ``matplotlib.axes.Axes``, since matplotlib is optional."""
