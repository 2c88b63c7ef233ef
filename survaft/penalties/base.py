"""What all penalties share: naming columns, weights, and the form that the path driver uses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from survaft._checks import check_choice, listing, suggestion
from survaft._typing import Bools, Floats, Ints
from survaft.data.design import Columns
from survaft.penalties.terms import Terms

L1 = "l1"
"""scikit-learn asks whether a penalty equals this, to learn whether its zeros are a selection."""
_BY_NAME: dict[str, type[Penalty]] = {}


class Pilots(Protocol):
    """Fits of the model at hand. ``like`` says which columns are free, and which excluded."""

    def plain(self, like: Terms) -> Floats | None: ...

    def ridge(self, like: Terms) -> Floats: ...

    def elastic_net(self, like: Terms) -> Floats: ...

    def gehan_errors(self, like: Terms) -> Floats | None: ...

    def resampled_errors(self, like: Terms) -> Floats: ...


@dataclass(frozen=True)
class BoundPenalty:
    """A penalty resolved to the columns of one design: alpha times ``terms``."""

    terms: Terms
    convex: ClassVar[bool] = True

    def learn(self, pilots: Pilots) -> tuple[BoundPenalty, Terms]:
        """The terms for one sample, and the penalty that its folds and resamples should use."""
        return self, self.terms

    def latent(self, terms: Terms) -> tuple[Terms, Ints] | None:
        """If coefficients are sums of parts: the terms on those, and each part's column."""
        return None

    def set_norms(self, parts: Floats) -> Floats:
        """The norm of each group of ``latent`` parts."""
        raise NotImplementedError

    def at(self, terms: Terms, alpha: float) -> Terms:
        """The terms at this alpha, from those at 1."""
        return terms.times(alpha)

    @property
    def vanishes_at_zero(self) -> bool:
        return True

    def inflation(self, alpha: float) -> float:
        """The factor by which a least-squares fit's penalized coefficients are then multiplied."""
        return 1.0

    def bend(self, terms: Terms, coef: Floats) -> Floats:
        """The second derivative in each coefficient, less that of the tangent."""
        return np.zeros(len(coef))

    def tangent(self, terms: Terms, coef: Floats) -> Terms:
        """Convex terms that touch the penalty at ``coef``. ``terms`` already includes alpha."""
        return terms

    def value(self, terms: Terms, coef: Floats) -> float:
        return terms.value(coef)


class _Named(tuple[tuple[Any, Any], ...]):
    """An immutable copy of a dict or Series."""

    def __repr__(self) -> str:
        return repr(dict(self))


def freeze(value: Any) -> Any:
    """A hashable copy, so that later changes to the caller's list or dict do not reach us."""
    if value is None or isinstance(value, (str, _Named)) or np.isscalar(value):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, (Mapping, pd.Series)):
        return _Named((key, freeze(item)) for key, item in value.items())
    return tuple(freeze(item) for item in value)


def as_mapping(value: Any) -> dict[Any, Any] | None:
    """The dict behind a frozen value, if it was given by name."""
    return dict(value) if isinstance(value, _Named) else None


@dataclass(frozen=True, repr=False, eq=False)
class Penalty:
    """The base of all penalties. A subclass implements ``bind``."""

    weights: Any = field(default=None, kw_only=True)
    unpenalized: Any = field(default=(), kw_only=True)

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
        return (type(self).__name__ != "Ridge" and getattr(self, "l1_ratio", 1) != 0) or hasattr(
            self, "groups"
        )

    def __repr__(self) -> str:
        shown = []
        for option in sorted(fields(self), key=lambda option: option.kw_only is True):
            value = getattr(self, option.name)
            if option.default is MISSING or not option.kw_only or value != option.default:
                text = repr(list(value) if type(value) is tuple else value)
                shown.append(f"{option.name}={text if len(text) < 50 else '...'}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def bind(self, columns: Columns) -> BoundPenalty:
        """Resolve names to positions."""
        raise NotImplementedError

    def _penalized(self, columns: Columns) -> Bools:
        mask = np.ones(len(columns.names), dtype=bool)
        finder = ColumnFinder(columns)
        for name in self.unpenalized:
            mask[finder.find(name, "unpenalized")] = False
        return mask

    def _column_weights(self, columns: Columns) -> Floats:
        """One weight a column: 1 unless given, and 0 where unpenalized."""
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


class ColumnFinder:
    """Looks up a column name, a term name or a position."""

    def __init__(self, columns: Columns, owner: str = "The penalty's ") -> None:
        self.columns, self._owner = columns, owner
        self.positions = {name: j for j, name in enumerate(columns.names)}

    def get(self, name: Any) -> slice | None:
        """By name alone."""
        if str(name) in self.positions:
            return slice(self.positions[str(name)], self.positions[str(name)] + 1)
        for spelling in (name, f"Q({name!r})", f'Q("{name}")', f"C({name})"):
            if spelling in self.columns.terms:
                return self.columns.terms[spelling]
        return None

    def find(self, name: Any, option: str) -> slice:
        if (found := self.get(name)) is not None:
            return found
        if type(name) is int and 0 <= name < len(self.positions):
            return slice(name, name + 1)
        known = [*self.columns.terms, *self.positions]
        raise ValueError(
            f"{self._owner}{option} names {name!r}, which is not a column or term of the model."
            + (suggestion(name, known) or f" Its terms are {listing(self.columns.terms)}.")
        )


def check_weights(values: Any, count: int, option: str, each: str) -> Floats:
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
    """share * weights, where an infinite weight excludes its column whatever the share."""
    return np.multiply(share, weights, out=weights.copy(), where=np.isfinite(weights))


def as_penalty(penalty: Penalty | str) -> Penalty:
    """A penalty object, from itself or its lower-case name."""
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise ValueError(f"Pass an instance of the penalty, as in {penalty.__name__}().")
    squeezed = {name.replace("_", ""): name for name in _BY_NAME}
    key = "".join(filter(str.isalpha, penalty.lower())) if isinstance(penalty, str) else None
    check_choice("penalty", squeezed.get(key or "", penalty), list(_BY_NAME))
    return _BY_NAME[squeezed[key or ""]]()


def as_penalties(penalty: Any) -> list[Penalty]:
    """From one, or a list of them."""
    listed = penalty if isinstance(penalty, (list, tuple)) else [penalty]
    if not listed:
        raise ValueError("The list of penalties is empty.")
    return [as_penalty(each) for each in listed]
