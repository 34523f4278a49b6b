"""Where the rows of a table are: their layout, checks on coordinates, and a flat map."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spillover.inputs.columns import counted, find_column, read_groups, some, words
from spillover.inputs.periods import Periods
from spillover.model.parameters import Array, Index
from spillover.solvers.units.cells import EARTH_RADIUS, directions

EARTH_RADII = {"miles": EARTH_RADIUS, "km": EARTH_RADIUS * 1.609344}
_NORTH = re.compile(r"\w*(lat|latitud\w*)|lat(dd|deg\w*)|breite\w*")
_EAST = re.compile(r"\w*(lon|lng|long|longitud\w*)|long?(dd|deg\w*)|laenge\w*")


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
        return EARTH_RADII[self.distance_unit]

    @property
    def planar(self) -> Array:
        if not self.degrees:
            return self.place
        lat, lon = self.place.T
        return flatten(lat, lon, self.radius)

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


def one_per_unit(column: pd.Series, unit: Index, units: list[str], warnings: list[str]) -> Array:
    """Return each unit's value of a coordinate, which its rows must agree on."""
    name = column.name
    low, high = column.groupby(unit).agg(["min", "max"]).to_numpy().T
    if (unknown := np.isnan(low)).any():
        raise ValueError(
            f"column {name!r} is empty for {some(np.array(units)[unknown])}; every unit needs a "
            "place, so fill it in, or delete those rows if they are totals or notes"
        )
    # The slack lets through values that were once stored in single precision.
    if (moved := high - low > 1e-6 * np.abs(high).max()).any():
        at = moved.argmax()
        raise ValueError(
            f"unit {units[at]!r} moves: its {name!r} runs from {low[at]:.8g} to {high[at]:.8g}; "
            "give each unit one place, such as its first"
        )
    if blank := column.isna().sum():
        warnings.append(
            f"Column {name!r} is empty in {blank:,} of the rows; the unit's other rows supply it."
        )
    return low


def group_of_units(
    column: pd.Series, unit: Index, units: Sequence[str], remedy: str, warnings: list[str]
) -> tuple[Index, list[str]]:
    """Return each unit's group (-1 for none), which its rows must agree on, and the labels."""
    in_row, groups = read_groups(column, warnings)
    group, other = extreme_codes(unit, len(units), in_row)
    if (changes := group != other).any():
        at = changes.argmax()
        raise ValueError(
            f"unit {units[at]!r} changes group: its {column.name!r} is {groups[other[at]]!r} and "
            f"also {groups[group[at]]!r}; {remedy}"
        )
    if blank := np.count_nonzero(in_row != group[unit]):
        warnings.append(
            f"Column {column.name!r} is empty in {counted(blank, 'row')}; the unit's other rows "
            "supply it."
        )
    return group, groups


def extreme_codes(owner: Index, owners: int, codes: Index) -> tuple[Index, Index]:
    """Return the highest and the lowest code among each owner's rows, or -1 if it has none."""
    high = np.full(owners, -1, np.intp)
    np.maximum.at(high, owner, codes)
    low, known = high.copy(), codes >= 0
    np.minimum.at(low, owner[known], codes[known])
    return high, low


def check_degrees(lat: Array, lon: Array, names: Sequence[str]) -> None:
    """Refuse what cannot be latitudes and longitudes, or is very likely the two swapped."""
    swapped = f"latitude {names[0]!r} and longitude {names[1]!r} look swapped"
    if _direction(names[0]) == "east" or _direction(names[1]) == "north":
        raise ValueError(f"{swapped}, to judge by their names")
    north, east = np.nanmax(np.abs(lat), initial=0), np.nanmax(np.abs(lon), initial=0)
    if 90 < north <= 360 and east <= 90:
        raise ValueError(f"{swapped}: a latitude lies between -90 and 90, and one is {north:.6g}")
    if north > 90 or east > 360:
        raise ValueError(
            f"latitude {names[0]!r} and longitude {names[1]!r} reach {north:.6g} and {east:.6g}, "
            "which are not degrees; pass planar coordinates as coords"
        )
    # Almost nobody lives south of 60 degrees or north of 72.
    if east <= 72 and np.mean((lat < -60) | (lat > 72)) > 0.5:
        raise ValueError(
            f"{swapped}: most places would be in Antarctica or the high Arctic "
            "(if they are, project them and pass them as coords)"
        )


def planar_warnings(place: Array, names: Sequence[str], data: pd.DataFrame) -> list[str]:
    """Warn if planar coordinates look like degrees, or if ``data``'s map distorts distances."""
    maps = [column.array for _, column in data.items() if column.dtype.name == "geometry"]
    crs = maps[0].crs if maps else None
    if crs and crs.is_projected:
        from pyproj import Proj  # It comes with geopandas.

        projection = Proj(crs)
        east, north = maps[0].bounds[:, :2].T
        factors = projection.get_factors(*projection(east, north, inverse=True))
        stretch = np.ma.masked_invalid([factors.meridional_scale, factors.parallel_scale])
        if np.abs(stretch - 1).max() > 0.05:  # National grids stay within a few per cent.
            return [
                f"The table's CRS, {crs.name}, multiplies distances here by {stretch.min():.2f} "
                f"to {stretch.max():.2f}. If {some(names)} come from it, the range is distorted "
                "as much: convert it with to_crs(4326), and pass lat and lon."
            ]
    low, high = place.min(axis=0), place.max(axis=0)
    smaller, larger = np.sort(np.abs(place).max(axis=0))
    declared = any(map(_direction, names)) or (crs and crs.is_geographic)
    # A map drawn by hand or by a simulation starts near its origin, or has whole numbers.
    afar = (np.maximum(low, -high) > 0.5 * (high - low)).any() and (place % 1).any()
    if smaller > 90 or larger > 360 or not (declared or afar):
        return []
    return [
        f"Columns {some(names)} are used as planar coordinates, but look like degrees. If they "
        "are, pass them as lat and lon instead: a degree east is shorter than a degree north."
    ]


def describe_places(place: Array, names: Sequence[str], degrees: bool, unit: str) -> str:
    """Say how the coordinates were read."""
    first, second = (
        f"{name!r} ({axis.min():.6g} to {axis.max():.6g})"
        for name, axis in zip(names, place.T, strict=True)
    )
    if degrees:
        return f"Places: latitude {first} and longitude {second}; distances are in {unit}."
    return f"Places: {first} and {second} are planar; distances are in their unit."


def _direction(name: str) -> str | None:
    """Tell "north" from "east" by a name such as lat, LAT_DD or INTPTLON."""
    north, east = (any(map(pattern.fullmatch, words(name))) for pattern in (_NORTH, _EAST))
    return None if north == east else "north" if north else "east"


def flatten(lat: Array, lon: Array, radius: float = EARTH_RADIUS) -> Array:
    """Return distances east and north of the map's centre, in the unit of ``radius``.

    This is the azimuthal equidistant projection.
    """
    centre = directions(lat, lon).mean(axis=0)
    lat, lon = np.radians(lat), np.radians(lon)
    up, round_ = np.arctan2(centre[2], np.hypot(*centre[:2])), np.arctan2(centre[1], centre[0])
    east = np.cos(lat) * np.sin(lon - round_)
    north = np.cos(up) * np.sin(lat) - np.sin(up) * np.cos(lat) * np.cos(lon - round_)
    near = np.sin(up) * np.sin(lat) + np.cos(up) * np.cos(lat) * np.cos(lon - round_)
    angle = np.arctan2(np.hypot(east, north), near)
    return radius * np.column_stack([east, north]) / np.sinc(angle / np.pi)[:, None]
