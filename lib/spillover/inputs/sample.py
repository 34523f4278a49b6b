"""From a user's table to checked arrays, in an order that does not depend on the table's."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spillover.inputs.columns import (
    MISSING,
    counted,
    find_column,
    label,
    locate,
    misspelling_warnings,
    read_groups,
    read_labels,
    read_numbers,
    simplified,
    some,
)
from spillover.inputs.layout import (
    EARTH_RADII,
    Layout,
    check_degrees,
    describe_places,
    one_per_unit,
    planar_warnings,
)
from spillover.inputs.limits import check_size
from spillover.inputs.periods import Periods, describe, gap_warnings, read_periods
from spillover.model.parameters import Array, Index

# Below this, neither a robust covariance nor a shuffle can support a test at 5%.
FEWEST_UNITS = 20


@dataclass(frozen=True)
class Roles:
    """Which column plays which part.

    ``place`` is (x1, x2), or (lat, lon) if ``degrees``, or empty if there is no map. ``period``
    and ``distance_unit`` name no column: one states what the values of ``time`` mean, and the
    other whether distances on the Earth are in "miles" or "km".
    """

    outcome: str
    source: str | None = None
    place: Sequence[str] = ()
    degrees: bool = False
    position: str | None = None
    unit: str | None = None
    time: str | None = None
    controls: Sequence[str] = ()
    absorb: Sequence[str | Sequence[str]] = ()
    weights: str | None = None
    cluster: str | None = None
    assigned_by: Sequence[str] = ()
    strata: str | None = None
    distance: str | None = None
    period: str | float | None = None
    distance_unit: str = "miles"


def listed(names: Any) -> list[Any]:
    """Return one name, several or none as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def name_columns(
    coords: Sequence[str] | None,
    lat: str | None,
    lon: str | None,
    controls: Any,
    absorb: Any,
    assigned_by: Any = None,
    **others: Any,
) -> Roles:
    """Say which column plays which part."""
    if coords is None and lat is not None and lon is not None:
        place = [lat, lon]
    elif lat is None and lon is None and (coords is None or len(listed(coords)) == 2):
        place = listed(coords)
    else:
        raise ValueError(
            "say where the units are: either coords (two columns), or both lat and lon"
        )
    stages = list(assigned_by) if isinstance(assigned_by, list | tuple) else [assigned_by]
    if len(stages) not in (1, 2):
        raise ValueError(
            "assigned_by takes one column, or two for a trial in two stages; describe any other "
            "design with assignments"
        )
    return Roles(
        place=place,
        degrees=coords is None,
        controls=listed(controls),
        absorb=listed(absorb),
        assigned_by=() if assigned_by is None else stages,
        **others,
    )


def absorbed_columns(term: str | Sequence[str], columns: Iterable[Any] = ()) -> list[str]:
    """Split "region^year" into its columns, unless a column has that very name."""
    if not isinstance(term, str):
        return list(term)
    if simplified(term) in map(simplified, columns):
        return [term]
    return [part.strip() for part in re.split(r"[\^#:*]", term)]


def absorb_categories(data: pd.DataFrame, roles: Roles, warnings: list[str]) -> Roles:
    """Give each level of a categorical control an effect of its own, and not one slope."""
    kinds = data.dtypes.iloc[[find_column(data.columns, name) for name in roles.controls]]
    categorical = [
        name
        for name, kind in zip(roles.controls, kinds, strict=True)
        if isinstance(kind, pd.CategoricalDtype)
    ]
    warnings += [
        f"The control {name!r} is categorical, so each level has a fixed effect. For one slope, "
        "store it as plain numbers."
        for name in categorical
    ]
    return replace(
        roles,
        controls=[name for name in roles.controls if name not in categorical],
        absorb=[*roles.absorb, *([name] for name in categorical)],
    )


def check_roles(roles: Roles, found: dict[str, int]) -> None:
    """Refuse parts that do not go together. ``found`` has each name's position in the table."""
    regressors = [name for name in [roles.source, *roles.controls] if name is not None]
    if found[roles.outcome] in [found[name] for name in regressors]:
        raise ValueError(f"the outcome {roles.outcome!r} is also the source or a control")
    if roles.place and found[roles.place[0]] == found[roles.place[1]]:
        raise ValueError(f"both coordinates are the column {roles.place[0]!r}")
    if roles.strata is not None and not roles.assigned_by:
        raise ValueError("strata needs assigned_by, the groups that are shuffled within them")
    if roles.period is not None and roles.time is None:
        raise ValueError("period says what the time column means, so name that column too")
    if roles.distance_unit not in list(EARTH_RADII):
        raise ValueError(f"distance_unit must be 'miles' or 'km', not {roles.distance_unit!r}")
    if roles.distance_unit != "miles" and not (roles.degrees and roles.place):
        raise ValueError(
            "distance_unit needs lat and lon; planar coordinates and a column of distances keep "
            "their own unit"
        )
    if roles.position is not None and not roles.place:
        raise ValueError("a market position needs coordinates too, since it is an axis of the box")


@dataclass(frozen=True)
class Observations:
    """A checked table. Its arrays cover the used rows, except those named here.

    Attributes
    ----------
    policy : array of shape (periods, units), or None without a source column
    dates : array
        Each row's period, in a panel and in repeated cross-sections too.
    notes : list of str
        How the table was read.
    control_names : list of str
        One for each column of ``controls``. A categorical control is among the ``effects``.
    """

    layout: Layout
    policy: Array | None
    dates: Index
    outcome: Array
    controls: Array
    effects: dict[str, Index]
    weights: Array | None
    cluster: Index | None
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    distance: Array | None = None
    control_names: list[str] = field(default_factory=list)

    @property
    def filled_policy(self) -> Array:
        """The policy, which is one everywhere if no column gives it."""
        if self.policy is None:
            return np.ones((self.layout.period.max() + 1, len(self.layout.units)))
        return np.nan_to_num(self.policy)  # Round one source, a row left out may have none.


def read_sample(data: pd.DataFrame, roles: Roles) -> Observations:
    """Check ``data`` and arrange it. Whatever is left out or filled in gets a warning."""
    check_size("rows", len(data))
    check_size("controls", len(roles.controls))
    warnings: list[str] = []
    notes: list[str] = []
    time, meaning = roles.time, roles.period
    stacked = time is not None and roles.unit is None
    if stacked:  # Repeated cross-sections have period effects, and no unit effects.
        if roles.distance is None:
            raise ValueError("a panel needs the unit column as well as the time column")
        roles = replace(roles, time=None, period=None, absorb=[*roles.absorb, _given(time)])
    roles = absorb_categories(data, roles, warnings)
    absorb = [absorbed_columns(term, data.columns) for term in roles.absorb]
    numeric = _given(
        roles.outcome,
        roles.source,
        *roles.place,
        roles.position,
        roles.weights,
        roles.distance,
        *roles.controls,
    )
    grouping = _given(roles.cluster, *sum(absorb, []))
    names = _given(*numeric, *grouping, roles.unit, roles.time, *roles.assigned_by, roles.strata)
    found = {name: find_column(data.columns, name) for name in names}
    check_roles(roles, found)

    table = data.iloc[:, list(found.values())].set_axis(list(found), axis=1)
    rows = _filled_rows(table, warnings)
    table, numeric = table.iloc[rows], list(dict.fromkeys(numeric))
    numbers = read_numbers([table[name] for name in numeric])
    values = pd.DataFrame(np.transpose(numbers), table.index, numeric)
    warnings += _total_warnings(values)

    period, periods = _read_time(roles, table, notes, warnings)
    unit, units = _read_units(roles, table, values, period, periods, warnings)
    check_size("units", len(units))
    check_size("units times periods", len(units) * (period.max() + 1))
    place, position = np.empty((len(units), 0)), None
    if roles.place:
        place = _read_places(roles, values, unit, units, warnings)
        notes.append(describe_places(place, roles.place, roles.degrees, roles.distance_unit))
        if not roles.degrees:
            warnings += planar_warnings(place, roles.place, data)
    if roles.position is not None:
        position = one_per_unit(values[roles.position], unit, units, warnings)

    codes = {name: read_groups(table[name], warnings)[0] for name in grouping}
    usable = _usable(roles, values, codes, period, periods, warnings)
    if roles.distance is None and (observed := len(np.unique(unit[usable]))) < FEWEST_UNITS:
        raise ValueError(
            f"too few units: {observed} have an outcome and all else that the fit needs, "
            f"and it takes at least {FEWEST_UNITS}"
        )
    order = np.lexsort((period, unit))
    layout = Layout(
        index=data.index,
        rows=rows[order],
        unit=unit[order],
        period=period[order],
        used=np.flatnonzero(usable[order]),
        units=units,
        place=place,
        degrees=roles.degrees and bool(roles.place),
        position=position,
        periods=periods,
        distance_unit=roles.distance_unit,
    )
    kept = order[layout.used]
    used = {name: np.array(cells)[kept] for name, cells in values.items()}
    if np.ptp(used[roles.outcome]) == 0:
        raise ValueError(f"the outcome {roles.outcome!r} has no variation")
    if roles.place:
        offsets = layout.planar - np.median(layout.planar, axis=0)
        warnings += _stray_warnings(np.hypot(*offsets.T)[unit], values[list(roles.place)])
    if roles.distance is not None:
        warnings += _stray_warnings(used[roles.distance], values.iloc[kept][[roles.distance]])

    effects = {}
    if periods is not None:
        effects = {str(roles.unit): _combine(unit[kept]), str(roles.time): _combine(period[kept])}
    for term in absorb:
        effects[" by ".join(map(str, term))] = _combine(*(codes[name][kept] for name in term))
    policy = None
    if roles.source is not None:
        policy = _read_policy(layout, values[roles.source].to_numpy()[order], roles, warnings)
    dates = period[kept]
    if stacked:
        dates = read_periods(table[time].iloc[kept], meaning, warnings.append)[0]
    return Observations(
        layout,
        policy,
        dates=dates,
        outcome=used[roles.outcome],
        controls=np.array([used[name] for name in roles.controls]).reshape(-1, len(kept)).T,
        effects=effects,
        weights=used.get(roles.weights),
        cluster=None if roles.cluster is None else _combine(codes[roles.cluster][kept]),
        warnings=list(dict.fromkeys(warnings)),  # A column may play two parts.
        notes=notes,
        control_names=[str(name) for name in roles.controls],
        distance=used.get(roles.distance),
    )


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name is not None]


def _filled_rows(table: pd.DataFrame, warnings: list[str]) -> Index:
    rows = np.flatnonzero(table.notna().any(axis=1))
    if len(rows) == 0:
        raise ValueError("the table has no rows of data")
    if blank := len(table) - len(rows):
        warnings.append(f"The table has {counted(blank, 'blank row')}, skipped.")
    return rows


def _combine(*codes: Any) -> Index:
    """Number the combinations that occur, from zero."""
    combined = np.zeros(len(codes[0]), np.intp)
    for code in codes:
        combined = np.unique(combined * (code.max() + 1) + code, return_inverse=True)[1]
    return combined


def _total_warnings(values: pd.DataFrame) -> list[str]:
    """Warn if one of the last five rows has in every cell the sum or mean of those above."""
    if len(values) < 15:  # With fewer than ten above, chance could do it.
        return []
    last, spread = values.to_numpy()[-5:], values.iloc[:-5].std().to_numpy()
    sums = np.nancumsum(values, axis=0)[-6:-1]
    means = sums / np.cumsum(values.notna().to_numpy(), axis=0)[-6:-1].clip(1)
    # A fiftieth of the spread allows for a spreadsheet's rounding.
    differs = np.minimum(abs(last - sums), abs(last - means)) > spread / 50
    telling = ~np.isnan(last) & (spread > 0)
    if not (totals := ~differs.any(axis=1) & (telling.sum(axis=1) > 1)).any():
        return []
    return [
        f"The sums or means of the rows above are in {locate(values.index[-5:], totals)}. It is "
        "used like any other: delete it, and what follows, if it is no observation."
    ]


def _stray_warnings(reach: Array, rows: pd.DataFrame) -> list[str]:
    """Warn of a few ``rows`` that lie at least three times as far out as all the others.

    A code for a missing value does that, and so does latitude 0, longitude 0 on a country's map.
    """
    farthest = np.sort(reach)[::-1][: round(len(reach) / 20) + 1]  # One row in twenty may stray.
    leaps = np.flatnonzero((farthest[:-1] > 3 * farthest[1:]) & (farthest[1:] > 0))
    if not len(leaps):
        return []
    stray = reach >= farthest[leaps[-1]]
    cells = " and ".join(f"{name!r} is {cell:g}" for name, cell in rows[stray].iloc[0].items())
    return [
        f"In {locate(rows.index, stray)}, {cells}, far from all the rest "
        f"({counted(stray.sum(), 'such row')} in all). If that is a slip, a total or a code for "
        "a missing value, correct or delete it, since it can move the range."
    ]


def _read_time(
    roles: Roles, table: pd.DataFrame, notes: list[str], warnings: list[str]
) -> tuple[Index, Periods | None]:
    if roles.time is None:
        return np.zeros(len(table), np.intp), None
    times = table[roles.time]
    period, periods = read_periods(times, roles.period, warnings.append, table.get(roles.unit))
    if len(periods.times) == 1:
        raise ValueError(f"{roles.time!r} has one period only; leave time out for a cross-section")
    warnings += gap_warnings(periods)
    notes.append(describe(periods, roles.time, times.iloc[period.argmin()]))
    return period, periods


def _read_units(
    roles: Roles,
    table: pd.DataFrame,
    values: pd.DataFrame,
    period: Index,
    periods: Periods | None,
    warnings: list[str],
) -> tuple[Index, list[str]]:
    index = table.index
    if roles.unit is None:
        check_size("units", len(index))
        return np.arange(len(index)), [*map(label, index)]
    unit, units = read_labels(table[roles.unit])
    if (unit < 0).any():
        raise ValueError(
            f"column {roles.unit!r} is empty in {locate(index, unit < 0)}; every row needs a unit "
            "(delete the row if it is a total or a footnote)"
        )
    warnings += misspelling_warnings(roles.unit, unit, units)
    if marks := [name for name in units if name.lower() in MISSING]:
        warnings.append(f"In column {roles.unit!r}, {some(marks)} is read as the name of a unit.")
    repeated = pd.Index(_combine(unit, period)).duplicated()
    if roles.position is not None and repeated.any():
        # County by industry, say: each pair of a unit and a position is a unit of its own.
        cell = _combine(unit, np.unique(values[roles.position], return_inverse=True)[1])
        units = [units[at] for at in unit[np.unique(cell, return_index=True)[1]]]
        unit, repeated = cell, pd.Index(_combine(cell, period)).duplicated()
    if repeated.any():
        at = repeated.argmax()
        when = "" if periods is None else f" in period {periods.labels[period[at]]}"
        raise ValueError(
            f"the table has {counted(repeated.sum(), 'duplicate row')}: unit "
            f"{units[unit[at]]!r}{when} appears again in {locate(index, repeated)}; "
            + ("name the time column, or " if periods is None else "")
            + "keep one row for each"
        )
    return unit, units


def _read_places(
    roles: Roles, values: pd.DataFrame, unit: Index, units: list[str], warnings: list[str]
) -> Array:
    first, second = (values[name] for name in roles.place)
    if roles.degrees:
        check_degrees(first, second, roles.place)
        second = second.mask(second > 180, second - 360)
    axes = [one_per_unit(axis, unit, units, warnings) for axis in (first, second)]
    if not np.ptp(axes, axis=1).any():
        raise ValueError(f"every unit is at the same place in {some(roles.place)}")
    return np.column_stack(axes)


def _usable(
    roles: Roles,
    values: pd.DataFrame,
    codes: dict[str, Index],
    period: Index,
    periods: Periods | None,
    warnings: list[str],
) -> Any:
    """Mark the rows that have all that estimation needs. The others' policy still counts."""
    usable = values[roles.outcome].notna().to_numpy()
    if not usable.any():
        raise ValueError(f"the outcome {roles.outcome!r} is empty in every row")
    for name in _given(roles.weights, roles.distance):
        if (negative := values[name] < 0).any():
            raise ValueError(
                f"column {name!r} is negative in {locate(values.index, negative)}, which no weight "
                "or distance can be; if the sign tells the side, pass the absolute value"
            )
    needed = _given(roles.source, *roles.controls, roles.weights, roles.distance)
    gaps = [(name, "empty", values[name].isna()) for name in needed]
    gaps += [(name, "empty", code < 0) for name, code in codes.items()]
    if roles.weights is not None:
        gaps.append((roles.weights, "zero", values[roles.weights] == 0))
    counts = ", but their policy still counts" if roles.distance is None else ""
    for name, state, gap in gaps:
        if not (lost := usable & np.array(gap)).any():
            continue
        usable = usable & ~lost
        if not usable.any():
            raise ValueError(f"column {name!r} is {state} in every row that could be used")
        where = f"first in {locate(values.index, lost)}"
        if periods is not None and len(whole := np.setdiff1d(period[lost], period[usable])):
            where = f"among them the whole of period {some(periods.labels[at] for at in whole)}"
        warnings.append(
            f"Column {name!r} is {state} in {counted(lost.sum(), 'row')} with an outcome "
            f"({where}). They are left out of the estimation{counts}."
        )
    return usable


def _read_policy(layout: Layout, values: Array, roles: Roles, warnings: list[str]) -> Array:
    policy, known = layout.spread(values), ~np.isnan(values)
    # Within a fiftieth of the source's spread, 0 is as good as observed.
    if 0 < np.ptp(values[known]) < 50 * np.abs(values[known]).min():
        warnings.append(
            f"The source {roles.source!r} is never 0 (its least value is {np.nanmin(values):g}), "
            "so every row counts as treated, and effects are measured against a source of 0. If "
            "some value means untreated, as 1 does among codes 1 and 2, subtract it."
        )
    if roles.distance is not None:  # Here no row's source reaches another.
        return policy
    if len(unknown := np.array(layout.units)[np.isnan(policy[0])]):
        raise ValueError(
            f"the source {roles.source!r} is empty for {some(unknown)}; every unit needs a policy "
            "(0 for none), because it reaches the others"
        )
    if filled := policy.size - known.sum():
        short = np.bincount(layout.unit, known) < len(policy)
        warnings.append(
            f"The panel is unbalanced: the policy is unknown in {counted(filled, 'unit-period')} "
            f"of {counted(short.sum(), 'unit')}. Each unit's last known policy is carried "
            "forward, and its first one back. To avoid this, add those rows with an empty outcome."
        )
    return policy
