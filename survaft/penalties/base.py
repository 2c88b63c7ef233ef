"""What all penalties share: naming columns, weights, and the form that the path driver uses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from survaft._checks import check_choice, listing, suggestion
from survaft._typing import Bools, Floats, Ints, Vector
from survaft.data.design import Columns
from survaft.penalties.terms import Terms

Weights: TypeAlias = Vector | Mapping[Any, float]
"""A penalty's weights: one for each column or group in order, or some of them by name."""
ColumnKeys: TypeAlias = str | int | Iterable[str | int]
"""One or several columns, each by its name, the name of its term, or its position."""

L1 = "l1"
"""scikit-learn asks whether a penalty equals this, to learn whether its zeros are a selection."""
_BY_NAME: dict[str, type[Penalty]] = {}
"""The penalties that can be asked for by name. A subclass joins with ``name=`` in its bases."""
_REPR_WIDTH = 50
"""An option whose text has this many characters is shown as an ellipsis."""


class Pilots(Protocol):
    """Preliminary fits of the model at hand, from which a penalty can learn its weights.

    In each method, ``like`` says which columns are unpenalized, and which are excluded.
    """

    def plain(self, like: Terms) -> Floats | None:
        """Return the unpenalized coefficients, or None if there is no such fit."""

    def ridge(self, like: Terms) -> Floats:
        """Return the coefficients of a lightly penalized ridge fit."""

    def elastic_net(self, like: Terms) -> Floats:
        """Return the coefficients of a cross-validated elastic net."""

    def gehan_errors(self, like: Terms) -> Floats | None:
        """Return the standard errors of the plain Gehan fit, or None if there is no such fit."""

    def resampled_errors(self, like: Terms) -> Floats:
        """Return the bootstrap standard errors of that elastic net's coefficients."""


@dataclass(frozen=True)
class BoundPenalty:
    """A penalty resolved to the columns of one design.

    This class is alpha times ``terms``. Adaptive, concave and overlapping penalties override the
    methods in which they differ from that.
    """

    terms: Terms
    convex: ClassVar[bool] = True
    """If false, solvers minimize a sequence of the convex terms that ``tangent`` gives."""

    def learn(self, pilots: Pilots) -> tuple[BoundPenalty, Terms]:
        """Return the penalty for this sample's folds and resamples, and its own terms."""
        return self, self.terms

    def latent(self, terms: Terms) -> tuple[Terms, Ints] | None:
        """If coefficients are sums of latent parts, return the parts' terms and their columns."""
        return None

    def set_norms(self, parts: Floats) -> Floats:
        """Return the norm of each group of the parts that ``latent`` defines."""
        raise NotImplementedError

    def at(self, terms: Terms, alpha: float) -> Terms:
        """Return the terms at this alpha, from those at alpha = 1."""
        return terms.times(alpha)

    @property
    def vanishes_at_zero(self) -> bool:
        """Whether alpha = 0 gives the unpenalized fit."""
        return True

    def inflation(self, alpha: float) -> float:
        """Return the factor that undoes ridge shrinkage in a least-squares fit at this alpha.

        The penalized coefficients are multiplied by it after the fit.
        """
        return 1.0

    def bend(self, terms: Terms, coef: Floats) -> Floats:
        """Return the penalty's second derivative in each coefficient, less that of its tangent."""
        return np.zeros(len(coef))

    def tangent(self, terms: Terms, coef: Floats) -> Terms:
        """Return convex terms with the penalty's slope at ``coef``. ``terms`` includes alpha."""
        return terms

    def value(self, terms: Terms, coef: Floats) -> float:
        """Return the penalty at ``coef``. ``terms`` already includes alpha."""
        return terms.value(coef)


class _Named(tuple[tuple[Any, Any], ...]):
    """An immutable copy of a dict or Series."""

    def __repr__(self) -> str:
        return repr(dict(self))


def freeze(value: Any) -> Any:
    """Return a hashable copy, which later changes to the caller's list or dict cannot reach."""
    if value is None or isinstance(value, (str, _Named)) or np.isscalar(value):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, (Mapping, pd.Series)):
        return _Named((key, freeze(item)) for key, item in value.items())
    return tuple(freeze(item) for item in value)


def as_mapping(value: Any) -> dict[Any, Any] | None:
    """Return the dict behind a frozen value, or None if it was not a dict or Series."""
    return dict(value) if isinstance(value, _Named) else None


@dataclass(frozen=True, repr=False, eq=False)
class Penalty:
    """The base of all penalties. A subclass implements ``bind``."""

    weights: Weights | None = field(default=None, kw_only=True)
    unpenalized: ColumnKeys | None = field(default=(), kw_only=True)

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            _BY_NAME[name] = cls

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, freeze(getattr(self, option.name)))
        if not isinstance(self.unpenalized, tuple):
            names = () if self.unpenalized is None else (self.unpenalized,)
            object.__setattr__(self, "unpenalized", names)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return other == L1 and self._selects
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, option.name) for option in fields(self)))

    @property
    def _selects(self) -> bool:
        """Whether the penalty can set coefficients to zero, as all but pure ridge can."""
        if hasattr(self, "groups"):
            return True
        return type(self).__name__ != "Ridge" and getattr(self, "l1_ratio", 1) != 0

    def __repr__(self) -> str:
        # Positional options come first and always show. Keywords show if they were changed.
        shown = []
        for option in sorted(fields(self), key=lambda option: option.kw_only is True):
            value = getattr(self, option.name)
            if option.default is MISSING or not option.kw_only or value != option.default:
                text = repr(list(value) if type(value) is tuple else value)
                shown.append(f"{option.name}={text if len(text) < _REPR_WIDTH else '...'}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def bind(self, columns: Columns) -> BoundPenalty:
        """Resolve the penalty's names to the positions of these columns."""
        raise NotImplementedError

    def _penalized(self, columns: Columns) -> Bools:
        """Return a mask of the columns that ``unpenalized`` does not name."""
        mask = np.ones(len(columns.names), dtype=bool)
        finder = ColumnFinder(columns)
        for name in cast("tuple[str | int, ...]", self.unpenalized):  # as __post_init__ left it
            mask[finder.find(name, "unpenalized")] = False
        return mask

    def _column_weights(self, columns: Columns) -> Floats:
        """Return a weight for each column: 1 unless given, and 0 where unpenalized."""
        weights = np.ones(len(columns.names))
        named = as_mapping(self.weights)
        if named is not None:
            finder = ColumnFinder(columns)
            values = check_weights(list(named.values()), len(named), "weights", "name")
            for name, value in zip(named, values, strict=True):
                weights[finder.find(name, "weights")] = value
        elif self.weights is not None:
            weights = check_weights(self.weights, len(weights), "weights", "column")
        return np.where(self._penalized(columns), weights, 0.0)


Penalties: TypeAlias = Penalty | str | Sequence[Penalty | str]
"""A penalty or its name, or several for cross-validation to choose among."""


class ColumnFinder:
    """Finds the columns that a column name, a term name or a position stands for.

    ``owner`` is the text that opens an error message.
    """

    def __init__(self, columns: Columns, owner: str = "The penalty's ") -> None:
        self.columns = columns
        self._owner = owner
        self.positions = {name: j for j, name in enumerate(columns.names)}

    def get(self, name: Any) -> slice | None:
        """Return the columns of a column or term name, or None. Positions are not accepted."""
        if str(name) in self.positions:
            return slice(self.positions[str(name)], self.positions[str(name)] + 1)
        for spelling in (name, f"Q({name!r})", f'Q("{name}")', f"C({name})"):
            if spelling in self.columns.terms:
                return self.columns.terms[spelling]
        return None

    def find(self, name: Any, option: str) -> slice:
        """Return the columns of a name or position, or raise an error that names ``option``."""
        found = self.get(name)
        if found is not None:
            return found
        if type(name) is int and 0 <= name < len(self.positions):
            return slice(name, name + 1)
        known = [*self.columns.terms, *self.positions]
        raise ValueError(
            f"{self._owner}{option} names {name!r}, which is not a column or term of the model."
            + (suggestion(name, known) or f" Its terms are {listing(self.columns.terms)}.")
        )


def check_weights(values: Any, count: int, option: str, each: str) -> Floats:
    """Return ``count`` non-negative weights as an array, or raise an error.

    The message names the ``option``, and says that it needs one value for ``each``.
    """
    try:
        weights = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"The penalty's {option} must be numbers.") from None
    if weights.shape != (count,):
        raise ValueError(
            f"The penalty's {option} must have one value a {each}: expected {count}, got "
            f"{weights.size}. A dict by name may list only some."
        )
    if not (weights >= 0).all():
        bad = listing(weights[~(weights >= 0)])
        raise ValueError(f"The penalty's {option} must be at least zero; got {bad}.")
    return weights


def mix(share: float, weights: Floats) -> Floats:
    """Return share * weights, but keep infinite weights, which exclude even at a share of 0."""
    return np.multiply(share, weights, out=weights.copy(), where=np.isfinite(weights))


def as_penalty(penalty: Penalty | str) -> Penalty:
    """Return a penalty, given itself or its name. Only the letters of a name count, in any case."""
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise ValueError(f"Pass an instance of the penalty, as in {penalty.__name__}().")
    name = penalty
    if isinstance(penalty, str):
        by_letters = {known.replace("_", ""): known for known in _BY_NAME}
        name = by_letters.get("".join(filter(str.isalpha, penalty.lower())), penalty)
    check_choice("penalty", name, list(_BY_NAME))
    return _BY_NAME[name]()


def as_penalties(penalty: Penalties) -> list[Penalty]:
    """Return a list of penalties, given one penalty or name, or a list of them."""
    listed: Sequence[Any] = penalty if isinstance(penalty, (list, tuple)) else [penalty]
    if not listed:
        raise ValueError("The list of penalties is empty.")
    return [as_penalty(each) for each in listed]
