"""All that estimation sees of a solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from spillover.model.parameters import Array, Rates


@dataclass(frozen=True)
class Channel:
    """What a sample can say about one way of spreading, in terms of ``sqrt(rate / kappa)``.

    For ``nu_s`` that quantity is the range.

    Attributes
    ----------
    references : tuple of float
        Increasing values that span the scales in the sample. They depend on the design
        alone, and supply the fixed instruments and the starting values.
    ceiling : float
        The largest value searched; there the effect is nearly flat across the sample.
    resolution : float
        Positive values below this cannot be told from zero and are left out of the search.
    """

    references: tuple[float, ...]
    ceiling: float
    resolution: float = 0.0


@dataclass(frozen=True)
class Prediction:
    """The effect at ``beta = 1``, with derivatives in the order of `Rates`.

    Attributes
    ----------
    tau : array of shape (rows,)
    sensitivities : array of shape (rows, 4)
        Zeros in the column of a rate that the response does not have.
    border : float
        Mean of tau just inside the treated side; NaN where the policy has no border.
    border_sensitivities : array of shape (4,)
    """

    tau: Array
    sensitivities: Array
    border: float
    border_sensitivities: Array


Predictor = Callable[..., Prediction]


def without_rounding(effects: Array, size: float | None = None) -> Array:
    """Set to zero what is only a solver's rounding, beside ``size`` or the largest in its column.

    Otherwise a unit that nothing reaches gets an effect of 1e-18 whose interval excludes zero.
    """
    largest = np.nanmax(np.abs(effects), axis=0) if size is None else size
    return np.where(np.abs(effects) <= 1e-8 * largest, 0.0, effects)


class Response(Protocol):
    """A fixed policy, seen at the rows of a sample, as a function of the rates."""

    @property
    def source(self) -> Array:
        """Each row's own source. A row is treated where this is not zero."""

    @property
    def channels(self) -> Mapping[str, Channel]:
        """The non-negative rates that the design can show, among nu_s, nu_n and lam."""

    @property
    def mixed(self) -> bool:
        """Whether lam is the box's mixed term, of either sign, and so not a channel."""

    @property
    def periods(self) -> Array | None:
        """The increasing times of a panel; None for a cross-section in steady state."""

    @property
    def extent(self) -> float:
        """Length of the map's diagonal; zero for a network without a map."""

    def effect(self, rates: Rates) -> Array:
        """Return tau at each row, at ``beta = 1``."""

    def predict(self, rates: Rates) -> Prediction:
        """Return tau with its derivatives, which are one-sided where a rate is zero."""


@runtime_checkable
class ReducedModel(Protocol):
    """A `Response` that finds sums over its rows in a small basis, as a search needs them."""

    def summed(self, loadings: Array) -> Predictor:
        """See `summed`. This function also takes an ``accuracy``, the relative error that will do.

        It may learn from the rates that it is asked for, so its answers agree with `predict`, and
        with one another, only to the solver's accuracy.
        """

    def for_search(self) -> Response:
        """Return a copy whose calls of `summed` share what they learn."""


def summed(response: Response, loadings: Array) -> Predictor:
    """Return ``response.predict``, with the rows replaced by sums over them: ``loadings @ tau``."""
    if isinstance(response, ReducedModel):
        return response.summed(loadings)

    def row_by_row(rates: Rates) -> Prediction:
        rows = response.predict(rates)
        return replace(rows, tau=loadings @ rows.tau, sensitivities=loadings @ rows.sensitivities)

    return row_by_row
