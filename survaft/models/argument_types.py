"""Types of the arguments that only models and their verbs take.

The aliases that the whole package shares, such as ``Table`` and ``Seed``, are in ``_typing.py``.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd

from survaft._typing import Column, Floats, Names, Vector
from survaft.penalties.base import Penalty


class EvalEnvironment(Protocol):
    """An object that holds the names a formula may use, as ``patsy.EvalEnvironment`` does."""

    @property
    def namespace(self) -> Any: ...


class Splitter(Protocol):
    """An object that yields positions to fit and to score, as scikit-learn's splitters do."""

    def split(self, *args: Any, **kwargs: Any) -> Iterable[tuple[Vector, Vector]]: ...


class RobustNorm(Protocol):
    """A loss ``rho`` with its derivative ``psi``: one of ours, or one of statsmodels' norms."""

    def rho(self, x: Floats, /) -> Floats: ...

    def psi(self, x: Floats, /) -> Floats: ...


Scope: TypeAlias = int | Mapping[str, Any] | EvalEnvironment
"""Where a formula finds names that are not columns: so many frames above the caller, or here."""

Strata: TypeAlias = Column | Sequence[str]
"""A label for each row, the column that holds them, or several columns to combine."""

Anchor: TypeAlias = str | int | tuple[str | int, float | None]
"""A column's name or position, alone or with the sign of its coefficient."""

ColumnKeys: TypeAlias = Names | int | Iterable[str | int]
"""One or several columns or terms, by name, or columns by position."""

Penalties: TypeAlias = Penalty | str | Sequence[Penalty | str]
"""A penalty or its name, or several to choose among."""

Folds: TypeAlias = int | str | Vector | Splitter | Iterable[tuple[Vector, Vector]] | pd.DataFrame
"""A number of folds, ``"loo"``, fold labels, a splitter, pairs of positions, or held-out data."""

Screening: TypeAlias = bool | int | str | tuple[str, int | None]
"""Whether to screen, the number of columns to keep, a method, or a method and a number."""
