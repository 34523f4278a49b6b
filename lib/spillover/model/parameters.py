"""The parameters of the master equation."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]


class Rates(NamedTuple):
    """The four rates as a plain vector, in the order of every column of sensitivities.

    Unchecked, because the bound on ``lam`` belongs to the box and not to a network of units.
    """

    nu_s: float
    nu_n: float
    lam: float
    kappa: float

    @property
    def spreads(self) -> bool:
        """Whether any rate carries the effect from one unit to another."""
        return bool(self.nu_s or self.nu_n or self.lam)


class ParameterVector(NamedTuple):
    """A number for each parameter that a fit may estimate: its value, or its place in a search.

    The fitted effect is ``beta`` times the response to the rates, plus ``local`` times the source.
    """

    nu_s: float = 0.0
    nu_n: float = 0.0
    lam: float = 0.0
    kappa: float = 0.0
    beta: float = 0.0
    local: float = 0.0

    @property
    def rates(self) -> Rates:
        return Rates(self.nu_s, self.nu_n, self.lam, self.kappa)


NO_SPREAD = Rates(nu_s=0.0, nu_n=0.0, lam=0.0, kappa=1.0)
CHANNELS, RATES, PARAMETERS = ("nu_s", "nu_n", "lam"), Rates._fields, ParameterVector._fields


def by_rate(table: Array) -> dict[str, Array]:
    """Name the parts of an array whose last axis runs over the `RATES`."""
    return dict(zip(RATES, np.moveaxis(table, -1, 0), strict=True))


@dataclass(frozen=True, kw_only=True)
class Parameters:
    r"""Parameters of the master equation on a box.

    .. math::
        \partial_t \tau = \nu_s \nabla^2 \tau + \nu_n \partial_\alpha^2 \tau
        + \lambda \partial_{x_1} \partial_\alpha \tau - \kappa \tau + \beta S

    Parameters
    ----------
    nu_s : float
        Spatial diffusion, in squared distance per period. At least zero.
    nu_n : float
        Network diffusion, in squared market position per period. At least zero.
    kappa : float
        Decay per period. Positive.
    lam : float
        Interaction of the first space axis with market position; ``lam**2 <= 4 nu_s nu_n``.
    beta : float
        Scale and sign of the source. The paper has 1.

    Examples
    --------
    >>> import spillover as sp
    >>> theta = sp.Parameters(nu_s=100, kappa=0.25)
    >>> theta.range, theta.multiplier
    (20.0, 4.0)
    """

    nu_s: float = 0.0
    nu_n: float = 0.0
    kappa: float
    lam: float = 0.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            try:
                finite = math.isfinite(value)
            except TypeError:
                raise TypeError(f"{field.name} must be a number, not {value!r}") from None
            if not finite:
                raise ValueError(f"{field.name} must be finite, not {value}")
            object.__setattr__(self, field.name, float(value))
        if self.kappa <= 0:
            raise ValueError(
                f"kappa must be positive, not {self.kappa}: without decay there is no steady state"
            )
        for name in ("nu_s", "nu_n"):
            if getattr(self, name) < 0:
                raise ValueError(
                    f"{name} must not be negative, not {getattr(self, name)}: "
                    "negative diffusion makes the equation ill-posed"
                )
        limit = 2 * math.sqrt(self.nu_s * self.nu_n)
        if abs(self.lam) > limit * (1 + 1e-12):
            raise ValueError(
                f"lam^2 must not exceed 4 nu_s nu_n, so |lam| <= {limit:.6g}, not {self.lam}: "
                "beyond that, diffusion is negative in some direction and the equation ill-posed"
            )

    @property
    def rates(self) -> Rates:
        """The four rates, without ``beta``."""
        return Rates(self.nu_s, self.nu_n, self.lam, self.kappa)

    @property
    def range(self) -> float:
        """Distance over which a spillover falls by a factor e, ``sqrt(nu_s / kappa)``."""
        return math.sqrt(self.nu_s / self.kappa)

    @property
    def multiplier(self) -> float:
        """Long-run effect of one unit of a uniform source, ``beta / kappa``."""
        return self.beta / self.kappa

    @property
    def correlation(self) -> float:
        """Correlation of a path's steps in x1 and alpha, ``lam / (2 sqrt(nu_s nu_n))``."""
        if self.lam == 0:
            return 0.0
        return max(-1.0, min(1.0, self.lam / (2 * math.sqrt(self.nu_s * self.nu_n))))
