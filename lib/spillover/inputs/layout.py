"""Where and when the rows of a table are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spillover.inputs import places
from spillover.inputs.columns import find_column
from spillover.inputs.periods import Periods
from spillover.model.parameters import Array, Index


@dataclass(frozen=True)
class Layout:
    """Where and when each row is, outcome or not. Rows are sorted by unit and period.

    Attributes
    ----------
    index : pandas.Index
        The table's index, in the table's order.
    rows : array of shape (rows,)
        Each row's position in the table.
    unit, period : arrays of shape (rows,)
    used : array of shape (n,)
        The rows that enter the estimation.
    units : list of str
        Labels. A unit with several market positions counts once for each.
    place : array of shape (units, 2), or (units, 0) if there is no map
        Planar coordinates, or latitude and longitude if ``degrees``.
    position : array of shape (units,), or None
    periods : Periods, or None for a cross-section
    distance_unit : {"miles", "km"}
        Of distances on the Earth. Planar coordinates keep their own unit.
    """

    index: pd.Index
    rows: Index
    unit: Index
    period: Index
    used: Index
    units: list[str]
    place: Array
    degrees: bool
    position: Array | None
    periods: Periods | None
    distance_unit: str = "miles"

    @property
    def times(self) -> Array | None:
        return None if self.periods is None else self.periods.times

    @property
    def period_length(self) -> float | None:
        return None if self.periods is None else self.periods.length

    @property
    def radius(self) -> float:
        """The Earth's radius in `distance_unit`."""
        return places.EARTH_RADII[self.distance_unit]

    @property
    def planar(self) -> Array:
        if not self.degrees:
            return self.place
        lat, lon = self.place.T
        return places.flatten(lat, lon, self.radius)

    def column(self, data: pd.DataFrame, name: str) -> pd.Series:
        """Return a column of the table, in the order of these rows."""
        return data.iloc[self.rows, find_column(data.columns, name)]

    def spread(self, values: Array) -> Array:
        """Arrange one value a row as (periods, units).

        Where a value is unknown, the unit's last known one is carried forward, and its first
        one back.
        """
        grid = np.full((1 if self.times is None else len(self.times), len(self.units)), np.nan)
        grid[self.period, self.unit] = values
        return pd.DataFrame(grid).ffill().bfill().to_numpy() if np.isnan(grid).any() else grid
