"""The losses of Buckley-James regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from survaft._checks import check_choice, check_number
from survaft._typing import Floats
from survaft.losses.expected import Expectation, ExpectedAbsoluteLoss, ExpectedPiecewise
from survaft.losses.squares import Squares

Expected = Squares | ExpectedPiecewise | ExpectedAbsoluteLoss


class Loss:
    """The base of Buckley-James losses. To use your own, define ``rho`` and its derivative ``psi``.

    Both take and return arrays of residuals divided by the robust scale. ``rho`` should be even,
    x^2 / 2 near zero, and nowhere more curved than that. Any object with these two methods will
    do, such as a norm from ``statsmodels.robust.norms``.

    Examples
    --------
    >>> import numpy as np
    >>> import survaft as sa
    >>> class Cauchy(sa.losses.Loss):
    ...     def rho(self, x):
    ...         return 2.385**2 / 2 * np.log1p((x / 2.385) ** 2)
    ...
    ...     def psi(self, x):
    ...         return x / (1 + (x / 2.385) ** 2)
    >>> model = sa.buckley_james("Surv(time, event) ~ age", sa.datasets.load_nki70(), loss=Cauchy())
    >>> model.fit(cov_type="none").converged
    True
    """

    _scaled: ClassVar[bool] = True
    _smooth: ClassVar[bool] = True
    _least_squares: ClassVar[bool] = False

    def __repr__(self) -> str:
        return type(self).__name__

    def rho(self, x: Floats) -> Floats:
        raise NotImplementedError

    def psi(self, x: Floats) -> Floats:
        raise NotImplementedError

    def _robustness(self, x: Floats) -> Floats:
        """psi(x) / x: the weight of a residual, 1 near zero."""
        return np.divide(self.psi(x), x, out=np.ones_like(x), where=x != 0)

    def _starter(self) -> Loss | None:
        """The loss whose fit this one should start from."""
        return Huber()

    def _expected(self, step: Expectation) -> Expected:
        """The M-step's loss: here a parabola that touches it from above, which needs only psi."""
        x = step.resid / step.scale
        pull = step.law.expect(np.ascontiguousarray(self.psi(x), dtype=float))
        value = step.weights @ step.law.expect(np.ascontiguousarray(self.rho(x), dtype=float))
        constant = step.scale * float(value - step.weights @ pull**2 / 2)
        return Squares(step.fitted + step.scale * pull, step.weights / step.scale, None, constant)


@dataclass(frozen=True)
class Squared(Loss):
    """x^2 / 2, which gives the classical Buckley-James estimate.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.losses.Squared().rho(3.0)
    4.5
    """

    _scaled: ClassVar[bool] = False
    _least_squares: ClassVar[bool] = True

    def rho(self, x: Floats) -> Floats:
        return x * x / 2

    def psi(self, x: Floats) -> Floats:
        return x

    def _starter(self) -> None:
        return None


@dataclass(frozen=True)
class Absolute(Loss):
    """abs(x), which gives median regression.

    Examples
    --------
    >>> import survaft as sa
    >>> float(sa.losses.Absolute().rho(-3.0))
    3.0
    """

    _scaled: ClassVar[bool] = False
    _smooth: ClassVar[bool] = False

    def rho(self, x: Floats) -> Floats:
        return np.abs(x)

    def psi(self, x: Floats) -> Floats:
        return np.sign(x)

    def _robustness(self, x: Floats) -> Floats:
        return 1 / np.maximum(np.abs(x), 1)

    def _expected(self, step: Expectation) -> Expected:
        return ExpectedAbsoluteLoss(step)


@dataclass(frozen=True)
class Huber(Loss):
    """x^2 / 2 up to abs(x) = ``c``, and linear beyond. The default is 95% efficient at the normal.

    Examples
    --------
    >>> import survaft as sa
    >>> float(sa.losses.Huber(c=1).rho(3.0))
    2.5
    """

    c: float = 1.345

    def __post_init__(self) -> None:
        check_number("c", self.c, 0)

    def rho(self, x: Floats) -> Floats:
        inner = self.psi(x)
        return inner * (x - inner / 2)

    def psi(self, x: Floats) -> Floats:
        return np.clip(x, -self.c, self.c)

    def _starter(self) -> None:
        return None

    def _expected(self, step: Expectation) -> Expected:
        c = self.c
        return ExpectedPiecewise(step, c, [[-c * c / 2, -c, 0], [0, 0, 0.5], [-c * c / 2, c, 0]])


@dataclass(frozen=True)
class Tukey(Loss):
    """Tukey's biweight, flat beyond abs(x) = ``c``. The default is 95% efficient at the normal.

    It is not convex, so its fit starts from Huber's.

    Examples
    --------
    >>> import survaft as sa
    >>> float(sa.losses.Tukey(c=3).rho(10.0))
    1.5
    """

    c: float = 4.685

    def __post_init__(self) -> None:
        check_number("c", self.c, 0)

    def rho(self, x: Floats) -> Floats:
        return self.c**2 / 6 * (1 - np.maximum(1 - (x / self.c) ** 2, 0) ** 3)

    def psi(self, x: Floats) -> Floats:
        return x * np.maximum(1 - (x / self.c) ** 2, 0) ** 2

    def _expected(self, step: Expectation) -> Expected:
        c = self.c
        flat = [c * c / 6, 0, 0, 0, 0, 0, 0]
        return ExpectedPiecewise(step, c, [flat, [0, 0, 0.5, 0, -0.5 / c**2, 0, c**-4 / 6], flat])


class _Foreign(Loss):
    def __init__(self, norm: Any) -> None:
        self.norm = norm

    def __repr__(self) -> str:
        return type(self.norm).__name__

    def rho(self, x: Floats) -> Floats:
        return np.asarray(self.norm.rho(x) - self.norm.rho(np.zeros(1)))

    def psi(self, x: Floats) -> Floats:
        return np.asarray(self.norm.psi(x))


_BY_NAME = {"squared": Squared, "absolute": Absolute, "huber": Huber, "tukey": Tukey}


def as_loss(loss: Any) -> Loss:
    """A loss from its name or an object, checked for what the M-step relies on."""
    if not (hasattr(loss, "rho") and hasattr(loss, "psi")) or isinstance(loss, type):
        check_choice("loss", loss, _BY_NAME)
        return _BY_NAME[loss]()
    checked = loss if isinstance(loss, Loss) else _Foreign(loss)
    x = np.linspace(-12, 12, 4801)
    rho, psi = checked.rho(x), checked.psi(x)
    if checked._smooth and not (
        np.allclose(np.diff(rho) / 0.005, (psi[1:] + psi[:-1]) / 2, atol=0.01)
        and np.diff(psi).max() <= 0.005 * 1.001
        and rho.min() >= -1e-12
    ):
        raise ValueError(
            f"In the loss {checked!r}, rho must be at least 0, and psi must be its derivative, "
            "with a slope of at most 1. Divide both by the largest slope of psi."
        )
    return checked
