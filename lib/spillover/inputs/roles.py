"""Which column of a table plays which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from spillover.inputs.columns import find_column, simplified
from spillover.inputs.places import EARTH_RADII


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
